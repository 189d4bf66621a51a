"""`help()` on any public name gives its purpose, its arguments, its result and an example that works."""

import doctest
import inspect
import re

import pytest

import swjax as sw

PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (sw, sw.core, sw.plots)
    for name in module.__all__
    if callable(getattr(module, name))  # A table such as core.STRUCTURES cannot hold a docstring.
}


@pytest.mark.parametrize("name", PUBLIC)
def test_the_docstring_is_complete(name):
    thing = PUBLIC[name]
    text = inspect.cleandoc(thing.__doc__ or "")
    missing = [] if "\nExamples:\n" in text and ">>>" in text else ["Examples"]
    if not inspect.isclass(thing):
        arguments = text.partition("\nArgs:\n")[2].partition("\n\n")[0]
        missing += [each for each in inspect.signature(thing).parameters if not re.search(rf"\b{each}\b", arguments)]
        missing += [] if "\nReturns:\n" in text else ["Returns"]
    assert not missing


@pytest.mark.long
@pytest.mark.parametrize("name", PUBLIC)
@pytest.mark.usefixtures("scratch_folder")
def test_the_examples_run(name):
    """Those of a class's methods too."""
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    for examples in doctest.DocTestFinder().find(PUBLIC[name], name, globs={}):
        assert not runner.run(examples).failed
