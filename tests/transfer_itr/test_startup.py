import subprocess
import sys

import pytest

START = "import sys; from transfer_itr.startup import import_sklearn; import_sklearn()\n"


def python(code, folder):
    return subprocess.check_output([sys.executable, "-c", code], cwd=folder, text=True).split()


def test_the_fit_command_starts_without_scipy_stats_and_finds_it_later(tmp_path):
    code = """
import scipy, transfer_itr.commands.fit
print("scipy.stats" in sys.modules)
print(scipy.stats.norm.cdf(0), hasattr(sys.modules["scipy.stats"], "__file__"))
from sklearn.impute import SimpleImputer
print(SimpleImputer(strategy="most_frequent").fit([[1], [2], [2]]).statistics_[0])
"""
    assert python(START + code, tmp_path) == ["False", "0.5", "True", "2.0"]


@pytest.mark.parametrize(
    "use",
    [
        "from scipy.stats import norm",
        "import scipy.stats; norm = scipy.stats.norm",
        "from scipy.stats.distributions import norm",
    ],
)
def test_a_version_that_uses_it_while_loading_gets_the_real_module(tmp_path, use):
    (tmp_path / "sklearn.py").write_text(use + "\nprint(norm.cdf(0))")
    after = "import scipy.stats; print(scipy.stats is sys.modules['scipy.stats'])"
    assert python(START + after, tmp_path) == ["0.5", "True"]
