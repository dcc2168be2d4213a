"""Every tolerance, from the tightest to the widest.

A tolerance is *relative* when it multiplies the sum of the magnitudes of the terms that make up
the quantity, at the point in question. A term that is zero there widens nothing, however large
its coefficient. A *scaled* one applies to functions that have been scaled to a slope near one.
"""

# Not a tolerance: it only keeps a divisor away from zero.
TINY = 1e-300

# Relative. The rounding error of a few operations.
LAST_DIGIT = 1e-15

# Relative. A sum this small is what rounding leaves of terms that cancel. It is a few hundred
# units in the last place, which covers a long sum.
CANCELLATION = 1e-13

# Relative. A certificate may be exact for data that differ from the model's by this much. It must
# exceed CANCELLATION by what a well-conditioned factorization loses.
CERTIFICATE = 1e-11

# Relative, or scaled. What LP and NLP solvers are asked to reach, and so how closely a point must
# hold to count as exact. It must exceed CERTIFICATE.
ACCURACY = 1e-9

# Relative, or scaled. What the tree searches of SCIP and HiGHS are asked to reach. They tighten
# it further for some LPs, and break down if it is as small as ACCURACY.
SEARCH_ACCURACY = 1e-8

# Relative, or scaled. Two numbers that solvers computed are the same if they differ by less. It
# must exceed SEARCH_ACCURACY.
NOISE = 1e-7

# Scaled. How far the check lets a point be from feasible, and a response from optimal. It must
# exceed NOISE, or the solvers' own points would fail.
FEASIBILITY = 1e-6

# Scaled. A constraint that is this close to its limit at a local method's last point is taken to
# be active there. It must exceed FEASIBILITY.
ACTIVE = 1e-5

# Relative, or scaled. How much a point can gain by leaning on FEASIBILITY at a cusp or a flat
# optimum: its square root. It only ever weakens a claim, or chooses between two points.
LEANING = 1e-3

# In the user's units, and relative: the default gaps that count as a proof. A nonlinear bound
# comes from points that lean on FEASIBILITY, so its gap must be well above that.
LINEAR_GAP = 1e-6
NONLINEAR_GAP = 1e-4
