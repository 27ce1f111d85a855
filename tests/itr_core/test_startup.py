import subprocess
import sys

import pytest

START = "import sys; from itr_core.startup import import_sklearn; import_sklearn()\n"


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


def test_a_worker_scores_splits_without_the_slow_imports_and_still_collects_garbage(tmp_path):
    code = """
import gc, sys, numpy as np, transfer_itr as itr
from itr_core.parallel import run_tasks

def state(seed):
    rng = np.random.default_rng(seed)
    X, y = rng.normal(size=(80, 2)), rng.normal(size=80)
    finder = itr.RampClassifier(solver="newton")
    learner = itr.TransferLearner(itr.UniformWeights(), classifier=finder)
    itr.select_method({"plain": learner}, X, np.arange(80) % 2, y, X, n_splits=2)
    return "scipy.stats" in sys.modules, "statsmodels" in sys.modules, gc.isenabled()

print(*run_tasks(state, [0], 2, "")[0])
"""
    assert python(code, tmp_path) == ["False", "False", "True"]
