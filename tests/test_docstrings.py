"""Docstrings and signatures stay in step, for every public name."""

import dataclasses
import doctest
import importlib
import inspect
import pkgutil
import re
import typing

import matplotlib.pyplot as plt
import numpy as np
import odl
import pytest
from scipy.sparse import sparray
from scipy.sparse.linalg import LinearOperator

import odlrecon as orc
from odlrecon.analysis.choose_weight import WeightChoice
from odlrecon.analysis.noise_statistics import NoiseMaps
from odlrecon.analysis.resolution import ImpulseResponse
from odlrecon.analysis.sampling.result import Posterior
from odlrecon.analysis.sweeps import Sweep
from odlrecon.methods.decompose import Decomposition
from odlrecon.methods.reconstruct import Prepared

MODULES = [module.name for module in pkgutil.walk_packages(orc.__path__, "odlrecon.")]
RETURNED = [NoiseMaps, ImpulseResponse, Sweep, Decomposition, WeightChoice, Prepared, Posterior]
NOT_BUILT_BY_USERS = [*RETURNED, orc.Result, orc.Scan, orc.phantoms.Phantom]


def exported(module):
    for name in module.__all__:
        value = getattr(module, name)
        yield from exported(value) if inspect.ismodule(value) else [value]


def members(kind):
    """Our own public methods and properties of a class."""
    for name, member in inspect.getmembers(kind):
        function = member.fget if isinstance(member, property) else member
        ours = inspect.isfunction(function) and function.__module__.startswith("odlrecon")
        if ours and not name.startswith("_"):
            yield member if isinstance(member, property) else function


def label(thing):
    thing = getattr(thing, "fget", thing)
    return f"{thing.__module__.removeprefix('odlrecon.')}.{thing.__qualname__}"


NAMES = list(dict.fromkeys([*exported(orc), *RETURNED]))
MEMBERS = list(dict.fromkeys(m for kind in NAMES if inspect.isclass(kind) for m in members(kind)))
FUNCTIONS = [thing for thing in NAMES + MEMBERS if inspect.isfunction(thing)]
CONSTRUCTORS = [
    kind
    for kind in NAMES
    if inspect.isclass(kind)
    and inspect.isfunction(kind.__init__)
    and kind not in NOT_BUILT_BY_USERS
]


def section(thing, title):
    """The entries of a numpydoc section, as name: (type, description)."""
    found = re.search(rf"^{title}\n-+\n(.*?)(?=^\w[\w ]*\n-+\n|\Z)", doc(thing), re.M | re.S)
    entries = re.findall(r"^(\S.*)\n?((?:(?: .*)?(?:\n|\Z))*)", found[1] if found else "", re.M)
    return {
        name.strip("* "): (head.partition(" : ")[2], body.strip())
        for head, body in entries
        for name in head.partition(" : ")[0].split(",")
    }


def doc(thing):
    return (
        inspect.cleandoc(thing.__doc__ or "") if inspect.isclass(thing) else inspect.getdoc(thing)
    )


def function_of(thing):
    return thing.__init__ if inspect.isclass(thing) else thing


def arguments(thing):
    parameters = inspect.signature(function_of(thing)).parameters
    return {name: parameter for name, parameter in parameters.items() if name != "self"}


@pytest.mark.parametrize("thing", NAMES + MEMBERS, ids=label)
def test_there_is_a_summary(thing):
    assert doc(thing).partition("\n")[0].endswith(".")


@pytest.mark.parametrize("thing", NAMES, ids=label)
def test_there_is_an_example(thing):
    assert re.search(r"^Examples\n-+\n.*>>> ", doc(thing), re.M | re.S)


@pytest.mark.parametrize("thing", FUNCTIONS + CONSTRUCTORS, ids=label)
def test_every_argument_is_described_with_its_default(thing):
    described = section(thing, "Parameters")
    assert list(described) == list(arguments(thing))
    for name, parameter in arguments(thing).items():
        kind, description = described[name]
        assert description.endswith("."), name
        if parameter.default is None:
            assert kind.endswith(", optional"), name
        elif parameter.default is parameter.empty:
            assert not re.search("optional|default", kind), name
        else:
            stated = kind.partition(", default ")[2]
            assert stated, name
            value = eval(stated, vars(inspect.getmodule(function_of(thing))))
            assert repr(value) == repr(parameter.default) or value == parameter.default, name


@pytest.mark.parametrize("function", FUNCTIONS, ids=label)
def test_what_is_returned_is_described(function):
    (description,) = {bool(text) for _, text in section(function, "Returns").values()}
    assert description


@pytest.mark.parametrize(
    "kind", [k for k in NOT_BUILT_BY_USERS if dataclasses.is_dataclass(k)], ids=label
)
def test_every_field_is_described(kind):
    described = {name for name, (_, text) in section(kind, "Attributes").items() if text}
    assert {f.name for f in dataclasses.fields(kind) if not f.name.startswith("_")} <= described


@pytest.mark.parametrize("thing", FUNCTIONS + CONSTRUCTORS, ids=label)
def test_types_mean_something(thing):
    """Only options that are handed on to another function may have any type."""
    function = function_of(thing)
    written = {name: str(hint) for name, hint in function.__annotations__.items()}
    for name, parameter in arguments(thing).items():
        if parameter.kind != parameter.VAR_KEYWORD:
            assert not re.match(r"(typing\.)?(Any|object)\b", written[name]), name
    assert written["return"] != "Any"
    # Libraries that are imported on first use are not known here by name.
    typing.get_type_hints(
        function,
        localns={"Figure": plt.Figure, "sparray": sparray, "LinearOperator": LinearOperator}
        | {"Tensor": object, "Module": object},
    )


@pytest.mark.parametrize("name", MODULES)
def test_the_examples_run(name, scratch):
    if ".pytorch." in name:
        pytest.importorskip("torch")
    known = {"orc": orc, "np": np, "odl": odl}
    assert doctest.testmod(importlib.import_module(name), globs=known).failed == 0
    plt.close("all")
