import pytest

import swpjax as swp
from swpjax._app import doctor


def test_every_method_has_a_check():
    exported = [getattr(swp, name) for name in swp.__all__]
    methods = {x.__name__ for x in exported if isinstance(x, type) and issubclass(x, swp.Method)}
    assert methods - {"Method"} <= {check.name for check in doctor.CHECKS}


def test_a_wrong_number_or_a_crash_is_reported(monkeypatch, capsys):
    errors = {"right": lambda: 0.0, "wrong": lambda: float("nan"), "broken": lambda: 1 / 0}
    monkeypatch.setattr(doctor, "CHECKS", [doctor.Check(*row) for row in errors.items()])
    with pytest.raises(RuntimeError, match="Do not trust wrong, broken on this machine"):
        doctor.examine()
    assert "FAILED  ZeroDivisionError" in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.filterwarnings("error::swpjax.AccuracyWarning")
def test_this_machine_passes(capsys):
    doctor.examine()
    assert capsys.readouterr().out.count(" ok ") == len(doctor.CHECKS)
