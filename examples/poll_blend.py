"""Blend five opinion polls into one estimate, with weights that are shares, as a River model."""

from river import datasets, evaluate, metrics

import quasigrad

model = quasigrad.ConstrainedRegressor(
    loss="abs(prediction - y)",
    features=["gallup", "ipsos", "morning_consult", "rasmussen", "you_gov"],
    lower=0,
    subject_to=["sum(w) == 1", 'w["rasmussen"] <= 0.15'],
    half_life=100,
)
print(evaluate.progressive_val_score(datasets.TrumpApproval(), model, metrics.MAE()))
for poll, share in model.weights.items():
    print(f"{poll:16} {share:.1%}")
