"""Hooks that save time. The process that only hands tests to workers imports no torch."""

import gc
import logging

import pytest


@pytest.hookimpl(tryfirst=True)
def pytest_collection(session):
    """No earlier, or a measure of coverage would miss the import of the package."""
    config = session.config
    if config.getoption("dist", "no") == "no":  # as it is in a worker, and without workers
        gc.disable()  # imports make many objects and little garbage
        config.pluginmanager.import_plugin("tests.support.fixtures")


def pytest_collection_finish():
    gc.freeze()  # or each full collection walks all of torch
    gc.set_threshold(50_000, 10, 10)  # the compiler and the trainers make objects by the million
    gc.enable()


def pytest_runtest_setup():
    """Each Trainer collects garbage, and would walk all that earlier tests left."""
    gc.collect()
    gc.freeze()


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_call():
    # pytest's handlers would make the compiler write out every graph, guard and stack for them.
    logging.getLogger("torch.__trace").handlers.clear()


@pytest.hookimpl(tryfirst=True)
def pytest_warning_recorded(warning_message):
    """To report a worker's warning, pytest would import the library that defines its class."""
    kind = warning_message.category
    if kind.__module__ != "builtins":
        plain = next(base for base in kind.__mro__ if base.__module__ == "builtins")
        warning_message.message = plain(f"{kind.__name__}: {warning_message.message}")
        warning_message.category = plain
