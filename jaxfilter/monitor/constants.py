"""Every number that the default monitor sets by hand, with its reason.

Sizes are in standard deviations of the one-step prediction, σ, and times are in values.
"""

import numpy as np

# ---- No change. A candidate is a row of `Dynamics`.
CANDIDATES = np.array(
    # A level that wanders at any rate. Neighbours differ by a factor of 2 in their gain.
    [(1, 4.0**power, 0, 0, 0.5, 0) for power in range(-6, 4)]
    # Noise that persists, by itself or under white noise, about a level that hardly wanders.
    + [(noise, 0.003, 0, 1, kept, 0) for noise in (0.03, 3) for kept in (0.5, 0.75, 0.88, 0.95)]
    # Smooth curves. A slope that wandered less than these would explain any ramp away.
    + [(1, 0, 3, 0, 0.5, 0), (1, 0, 100, 0, 0.5, 0)]
    # A walk whose steps have heavy tails, as a price's do.
    + [(0.01, 1, 0, 0, 0.5, 1)]
).T
# That last one can explain any jump away, so its log weight is lowered by what one or two add.
HANDICAP = 10.0
# Telling two rates of wandering apart takes hundreds of values, and learning a variance does not.
WEIGHT_MEMORY, SCALE_MEMORY = 500, 100
# Errors are Student's t. Its freedom starts at the least that has a variance, and its tails stay
# a little heavy, since no candidate is exactly right.
LEAST_FREEDOM, MOST_FREEDOM = 3, 20
# A signal can stay on one whole number for long, but a step to the next is never more than 2σ.
FLOOR = 0.25

# ---- Outliers. Their prior probability is fresh for each value, and higher just after one.
OUTLIER, OUTLIER_AGAIN = 0.01, 0.3
WIDE = 6.0  # the scale of an outlier or a jump
# An outlier counts as this many σ². Were it ignored, a rise in noise would never be learnt.
LARGEST_SQUARE = 10.0

# ---- Changes: a jump, a gentle and a sharp turn, and a fresh start in level, slope and noise.
# Odds that start at a hazard h pass 1 by chance at most once in 1 / h values, if the model is
# right. They overshoot and must also last, the more so the larger the change, which leaves room
# for these multiples of the promised rate.
HAZARDS = np.array([2, 0.45, 0.7, 1.5])
# Each kind keeps this many filters, and starts one in so many values. A gentle slope takes long to
# show, and its start is vague.
WINDOW, STRIDES = 32, np.array([1, 6, 1, 1])
# Deviations of a new slope. Past the last, float32 would lose the level's variance beside it.
GENTLE, SHARP, STEEP, STEEPEST = 0.1, 1.0, 2.0, 300.0
# A change must last this long, and twice as long as recent bursts of garbage, within the window.
LEAST_AGE, LONGEST_BURST, BURST_MEMORY = 4, 24, 1000
# The bank keeps this share of what a change taught it, or one that alarms because it is mistuned
# would stay so.
KEPT = 0.2
NEW_SLOPE = 0.1  # an alarm comes before the new slope is clear, to this deviation

# ---- Starts, gaps and seasons.
FIRST_VALUES = 8  # whose medians survive two glitches
SLOPE_REACH, LONGEST_GAP = 10.0, 1000.0  # usual intervals that a slope is trusted for; a gap counts
CYCLES, LEAST_CYCLES = 7, 3  # a season is a median of so many, so one odd cycle leaves no echo

# Alarms and outliers are reported when they are more likely than not.
REPORTED = 0.5
