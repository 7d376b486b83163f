"""The portfolio with the least tail loss at a required return, from the stock returns that River ships."""

from river import datasets

import quasigrad

STOCKS = ["AAPL", "AMZN", "IBM", "INTC", "JNJ", "JPM", "KO", "MSFT", "WMT", "XOM"]
optimizer = quasigrad.Optimizer(
    {
        "minimize": "cvar(-dot(share, gain), 0.9)",
        "subject_to": ["sum(share) == 1", "mean(dot(share, gain)) >= wanted"],
        "variables": {"share": {"size": len(STOCKS), "lower": 0, "upper": 0.4}},
        "data": {"gain": STOCKS},
        "parameters": {"wanted": 0.06},
    }
)
for day, _ in datasets.SP500Stocks():
    optimizer.learn_one(day)

for wanted in (0.06, 0.08, 0.1):
    optimizer.update(parameters={"wanted": wanted})
    result = optimizer.result()
    held = {
        stock: round(share, 2)
        for stock, share in zip(STOCKS, result.x["share"], strict=True)
        if share > 0.005
    }
    print(f"For {wanted}% a day, the worst tenth of days lose {result.objective:.2f}% on average: {held}")
