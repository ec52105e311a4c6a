import threading

import pytest

import odlrecon as orc
from odlrecon.operators.support.errors import collecting, warn


def test_a_quiet_thread_does_not_silence_another():
    inside, finished = threading.Event(), threading.Event()

    def work():
        with collecting():
            warn("nobody hears this")
            inside.set()
            finished.wait(10)

    thread = threading.Thread(target=work)
    with pytest.warns(orc.ReconstructionWarning) as heard:
        thread.start()
        assert inside.wait(10)
        warn("this is heard")
        finished.set()
        thread.join()
    assert [str(warning.message) for warning in heard] == ["this is heard"]
