"""Telling the days when a market was closed from prices that are missing."""

import numpy as np
import pandas as pd

# In rows. China's exchanges close for six weekdays at New Year; a longer gap is missing data.
_LONGEST_CLOSURE = 6


def on_trading_days(prices: pd.Series) -> pd.Series:
    """Drop the short gaps from the daily prices of a market that is not open all week."""
    absent, dates = prices.isna(), prices.index
    if not (absent.any() and isinstance(dates, pd.DatetimeIndex) and len(dates) > 1):
        return prices
    is_daily = np.diff(dates.to_numpy()).min() == np.timedelta64(1, "D")
    if not is_daily or dates[~absent].day_of_week.nunique() == 7:
        return prices
    gap = absent.groupby((~absent).cumsum()).transform("sum")
    return prices[~absent | (gap > _LONGEST_CLOSURE)]
