import pytest

from hil.kernel.binding import INSTRUCTION_SETS, use_instruction_set


@pytest.fixture(params=INSTRUCTION_SETS)
def instruction_set(request):
    """Run a test on each instruction set that this processor has."""
    use_instruction_set(request.param)
    yield request.param
    use_instruction_set(INSTRUCTION_SETS[0])
