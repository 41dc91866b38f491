"""The Broad Street cholera outbreak: when it peaked, and when deaths fell to two a day."""

import matplotlib.pyplot as plt
import pandas as pd

import coxjax as cx
from coxjax.switching import peak, time_to_fall

fit = cx.fit(cx.Epidemic(), cx.datasets.cholera(), seed=0)
print(fit)
for name, dates in (("Peak", peak(fit).time), ("Down to two a day", time_to_fall(fit, 2))):
    low, middle, high = pd.Series(dates.ravel()).quantile([0.05, 0.5, 0.95])
    print(f"{name}: {middle:%d %B} (90% interval {low:%d %B} to {high:%d %B})")

fit.plot(forecast=fit.forecast("1854-10-15"))
plt.savefig("epidemic.png", dpi=80)
