"""Every tolerance, from the tightest to the widest.

A tolerance is *relative* when it multiplies the sum of the magnitudes of the terms that make up
the quantity, at the point in question. A term that is zero there widens nothing, however large
its coefficient. A *scaled* one applies to functions that have been scaled to a slope near one.
"""

# Not a tolerance: it only keeps a divisor away from zero.
TINY = 1e-300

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
