"""Every tolerance, from the tightest to the widest.

A tolerance is *relative* when it multiplies the sum of the magnitudes of the terms that make up
the quantity, at the point in question. A term that is zero there widens nothing, however large
its coefficient. A *scaled* one applies to functions that have been scaled to a slope near one.

A method's own parameters, such as a step's sufficient decrease, stand in its file. The range of
numbers in which SCIP and HiGHS are trusted stands in engines/ranges.py.
"""

# Not tolerances. The first keeps a divisor away from zero; a slope below the second cannot be
# squared or inverted, and counts as none.
TINY = 1e-300
FLAT = 1e-150

# Relative. The rounding error of a few operations.
LAST_DIGIT = 1e-15

# Relative. A sum this small is what rounding leaves of terms that cancel. It is a few hundred
# units in the last place, which covers a long sum.
CANCELLATION = 1e-13

# Scaled. Two values that an iteration computed are the same to working precision. It must exceed
# CANCELLATION, or no iteration would get there.
PRECISION = 1e-12

# Relative. A certificate may be exact for data that differ from the model's by this much, and a
# point this close counts as exact. It must exceed CANCELLATION by what a factorization loses.
CERTIFICATE = 1e-11

# Relative to 1 + |value|, or to a matrix's largest entry. A move this short is no move, and a
# pivot this small is none. It must stay below ACCURACY, so that it never ends a solve early.
STANDSTILL = 1e-10

# Relative. The last digits of a variable that a solver returned. The check never rejects a point
# for what they explain.
SOLVER_DIGITS = 5e-10

# Relative, or scaled. What LP and NLP solvers are asked to reach. It must exceed CERTIFICATE.
ACCURACY = 1e-9

# Relative, or scaled. What the tree searches of SCIP and HiGHS are asked to reach, and what a
# local solver's point must. The former tighten it for some LPs, so it must exceed ACCURACY.
SEARCH_ACCURACY = 1e-8

# Relative, or scaled. Two numbers that different solves gave are the same if they differ by less.
# It must exceed SEARCH_ACCURACY.
NOISE = 1e-7

# Scaled. How far the check lets a point be from feasible, and a response from optimal. It must
# exceed NOISE, or the solvers' own points would fail.
FEASIBILITY = 1e-6

# In the user's units. For a steep function FEASIBILITY would allow too much, so the check also
# limits a violation; a follower's gap, times 1 + |objective|; and what the leader gains from an
# inexact response, times 10 + |objective|. Each must exceed FEASIBILITY.
VIOLATION_LIMIT = 5e-6
GAP_LIMIT = 2e-5
LEADER_GAIN = 2e-6

# Scaled. A constraint that is this close to its limit at a local method's last point is taken to
# be active there. It must exceed FEASIBILITY.
ACTIVE = 1e-5

# In the user's units, and relative: the default gaps that count as a proof. A nonlinear bound
# comes from points that lean on FEASIBILITY, so its gap must be well above that.
LINEAR_GAP = 1e-6
NONLINEAR_GAP = 1e-4

# Relative, or scaled. How much a point can gain by leaning on FEASIBILITY at a cusp or a flat
# optimum: its square root. It never lets a point or a bound pass; it only chooses between two
# points, or finds a bound contradicted.
LEANING = 1e-3
