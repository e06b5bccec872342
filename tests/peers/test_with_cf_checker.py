"""IOOS's checker of the CF conventions. It is too heavy for the lock, so `.ci/versions` runs this."""

from compliance_checker import runner
from forecasts import saved_with_dates


def test_a_cf_checker_finds_no_error(tmp_path):
    runner.CheckSuite.load_all_available_checkers()
    assert runner.ComplianceChecker.run_checker(str(saved_with_dates(tmp_path)), ["cf:1.11"], 0, "lenient")[0]
