"""Run ``python -m tests.benchmarks [NAME ...]`` from the checkout, on an idle machine."""

import importlib
import pkgutil
import sys
import warnings
from pathlib import Path

from tests.benchmarks.timing import hardware

if __name__ == "__main__":
    modules = [module.name for module in pkgutil.iter_modules([str(Path(__file__).parent)])]
    names = [name.removeprefix("bench_") for name in modules if name.startswith("bench_")]
    if unknown := set(sys.argv[1:]) - set(names):
        sys.exit(f"There is no benchmark {unknown.pop()}. Choose from: {' '.join(names)}")
    warnings.filterwarnings("ignore", message=".*astra_cpu.*")
    print(hardware())
    for name in sys.argv[1:] or names:
        print(f"\n{name}", flush=True)
        try:
            importlib.import_module(f"tests.benchmarks.bench_{name}").run()
        except ModuleNotFoundError as error:
            print(f"  skipped: {error.name} is not installed")
