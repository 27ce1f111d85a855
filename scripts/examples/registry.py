"""Let a large, confounded registry propose who benefits, and a small trial decide."""

import numpy as np
import pandas as pd

import transfer_itr as itr

rng = np.random.default_rng(0)
markers = [f"marker{k}" for k in range(1, 9)]
trial = pd.DataFrame(rng.normal(size=(400, 8)), columns=markers)
registry = pd.DataFrame(rng.normal(size=(5000, 8)), columns=markers)
arm, health = rng.integers(2, size=400), rng.normal(size=5000)
given = 1 * (rng.logistic(health) > 0)  # Doctors treat the healthy, and health is not recorded.

in_trial, in_registry = (X[markers[:4]].sum(axis=1) / 5 for X in (trial, registry))  # True effects.
outcome = rng.normal(arm * in_trial)
external = itr.ExternalData(registry, rng.normal(given * in_registry + health), given)

for name, borrowed in ("Trial alone", None), ("With the registry", external):
    study = itr.Study(trial, arm, outcome, external=borrowed)
    result = itr.recommend(study, n_resamples=0)
    gain = np.mean(result.rule.predict(registry) * in_registry)
    print(f"{name}: {result.verdict.kind}, with a true gain of {gain:.3f} over treating no one")
print(f"The best possible gain is {in_registry.clip(0).mean():.3f}\n")
print(result.external)
itr.plot_result(result, "ranking").savefig("registry.png")
