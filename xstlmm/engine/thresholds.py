"""Every threshold of the search, with its reason. None depends on the machine, so neither does a fit.

Objectives are in units of -2 log likelihood. A step of 1 in the search's coordinates is a large one.
"""

# When a search ends.
TOLERANCE = 1e-6  # A promise below this moves no printed digit of the objective,
TOLERANCE_PER_VALUE = 1e-10  # and the objective's own rounding error grows with the number of values.
MISFITS = 30  # With sites, it cannot see gains below this multiple of the misfit that expectation propagation leaves,
# and on tiles, which cost more than that in accuracy, it ends at this predicted reduction.
APPROXIMATE = 0.05
FLAT = 0.01  # A stalled search has converged below this: a tenth of a standard error from the optimum.
PATIENCE = 10  # It has stalled once so many steps, or one step's promise,
STALL = 100  # gain less than this multiple, or this fraction, of the tolerance.
WALLS = 12  # After so many singular covariances the optimum lies where the covariance is singular.

# How it steps. The gain is the decrease found over the decrease promised.
LONGEST_STEP = 1.0  # A range changes by a factor of e at most; the quadratic model is no guide beyond.
FIRST_DAMPING = 0.1  # Small beside the curvature of any parameter that the data determine.
POOR_GAIN = 0.3  # Below it the model lacked curvature, and damping is added,
WORST_GAIN = -3.0  # but no more than this gain calls for: one wild step must not freeze the search.
SINGULAR_GAIN = -2.0  # A singular covariance counts as a plain failure, which shortens the step severalfold.
EASING = {0.9: 5, 0.7: 2}  # Above each gain the model is trusted more: the damping is divided by so much.
SPARE_DAMPING = 0.3  # Damping above the shortfall plus this would hold the weak parameters back.
RECOVERY = 0.6  # A second step from a poor point is tried if both together promise this gain.
SHRINK = 10  # A variance that cannot be zero is tried so many times smaller.
MOST_MASKING = 1e4  # An effect that the trend absorbs has no curvature: so many variances mask it.
NEAR = 100  # An estimate of the whole Hessian may lower the curvature once a step promises less,
SOFTEST = 0.6  # to this share of it,
STIFFEST = 3.0  # and may always raise it by this factor. Real networks' Hessians lie within about these.

# Which past steps correct the curvature.
REMEMBERED = 10  # About one for each parameter,
NEARBY = 1.2  # begun little more than a step away,
STEADY = 0.3  # along which the curvature changed by less than this share,
MODEST = 100  # and that raise no diagonal entry by more than this factor.
POWELL = 0.2  # A correction leaves at least this share of the curvature, which keeps it positive.

# When a further search gives way to the best optimum so far.
SAME_PLACE = 0.4  # It is running into that optimum if it is so near,
SAME_LEVEL = 1.0  # less than this above it,
SAME_PROMISE = 0.9  # and has this share of its promise to go. Or it is settling above, by more than
DISTRUST = 5  # this multiple of its promise, which early models understate,
MARGINS = {3: 0.3, 1: 20.0}  # plus a margin that narrows after so many steps.
TIE = 1e-3  # Optima that differ by less are one, and a converged one wins.
NESTED_MARGIN = 10  # A simpler model that settles this far above has no optimum that could win.
NESTED_RIVAL = 0.1  # One that ends this far above neither wins nor holds back an endless range.

# Where searches start.
SAMPLED_VALUES = 20_000  # From here on a first fit to a sample costs less than the evaluations that it saves.
SAMPLED_TIMES = 160  # The sample has a run of times for each so many,
SAMPLED_RUNS = 8  # up to this many, which covers the seasons,
SAMPLED_SHARE = 0.1  # and this share of the values in all,
SAMPLED_FEWEST = 12  # unless that leaves too few times to show a range.
SAMPLED_EXACT = 200  # It needs so many uncensored values.
SAMPLED_TOLERANCE = 20  # One more step from this promise ends within its sampling error,
SAMPLED_EVALUATIONS = 12  # and it gets no more evaluations than these.
SEPARATE_TOLERANCE = 5  # Several responses start from their separate fits, to this tolerance,
SEPARATE_LEAST = 0.05  # with no variance below this share of its first guess, as the others may reveal it.
WIDE_NETWORK = 200  # From so many stations on, the time effects are then fitted to all times
SAMPLED_STATIONS = 32  # at so many,
SAMPLED_TIGHT = 0.3  # to this tolerance, as they show them nearly as well as all,
SAMPLED_COST = 0.05  # if that takes less than this share of an evaluation, by the solvers' cost models.
# A sample may lack close stations, so its nuggets start at this share of their guess or more.
SAMPLED_NUGGET = 0.01
UNDETERMINED = 1.0  # A range whose logarithm has this standard error in the sample is no guide.
VAGUE = 0.55  # With this standard error a range can have a rival optimum, and gets further starts.
VAGUE_ANGLE = 20  # The same for the anisotropy's angle, in degrees.
FEWEST_STARTS = 2  # However large the data. Rival optima are a trouble of small data, where starts are cheap:
START_BUDGET = 3e6  # there are as many as this over the values times the stations,
FEWEST_STATIONS = 30  # which count as so many at least: fewer make a value no cheaper.
# An evaluation with sites counts as so many: three sweeps, on a solver that is not the fastest.
SWEPT_EFFORT = 8
ROLE_BUDGET = 2e7  # The same for the flexible family, whose five ranges have many more rivals.
ROLE_LEVELS = 0.35, -0.15, 0.9  # Each is tried at these, from the spacing (0) to thrice the extent (1),
VAGUE_ROLE = 0.3  # if its logarithm has this standard error,
ROUGH = 3e-3  # and searched to this tolerance, which is enough to tell whether the optimum is a better one.
ENDLESS = 0.02  # A range that costs less, a seventh of a standard error, is as good as an endless one.
KINK_FACTORS = 1.25, 0.8, 1.7, 0.6, 2.5, 0.4  # A kink makes rival optima at such nearby ranges.
ON_KINK = 0.01  # A stalled tent range within this share of a lag is set on it.
BOUNDARY_RANGES = 12  # Ranges tried for a field of no variance: one for each factor of two or so.
BOUNDARY_SLOPE = 0.1  # Over the root of the number of values, a flatter slope promises less than 0.005.
