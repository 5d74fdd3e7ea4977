"""`make test-lowest` is run by hand, so these keep it from falling behind."""

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from dcn.errors import DcnError
from proofs.lowest import SMOKE, direct_dependencies, lowest_pins


def test_every_dependency_has_a_lower_bound_and_a_test_that_works_it(repository):
    pinned = {Requirement(pin).name for pin in lowest_pins(direct_dependencies())}
    assert {canonicalize_name(n) for names in SMOKE.values() for n in names.split()} == pinned
    for selection in SMOKE:
        path, _, test = selection.partition("::")
        assert (repository / path).exists()
        assert not test or f"def {test}(" in (repository / path).read_text()


def test_a_pin_keeps_its_marker_and_a_missing_bound_is_refused():
    marked = Requirement('Some.Name<3,>=2.1; os_name == "posix"')
    assert lowest_pins([marked]) == ['some-name==2.1; os_name == "posix"']
    with pytest.raises(DcnError, match="loose<3 has no lower bound"):
        lowest_pins([Requirement("loose<3")])
