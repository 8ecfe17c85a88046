"""The numbers at which the solvers stop, each with its reason.

An error is relative and in the energy norm, and a gain is what a step of CG takes off its square.
The stress test measures those that are margins; none of them is proved.
"""

import numpy as np

# What may be asked for, and what is aimed at if nothing is.

#: The error of a solve "to rounding": a few hundred times float64's.
ROUNDING = 1e-13
#: What such a solve claims in the exit check, and the error at which Newton's method has failed it.
EXACT_CLAIM, EXACT_FAILURE = 1e-7, 1e-6
#: The least tolerance. It leaves three digits for the bound's own rounding.
SMALLEST = 1e-10
#: With no tolerance, a prediction whose error may be above the first is refined to the second.
POOR_PREDICTION, REFINED_PREDICTION = 0.1, 0.01
#: With a tolerance, an error above this means that Newton's method found no minimum at all.
NO_MINIMUM = 1e-3
#: An adjoint's load may excite what the prediction's did not, so it is always solved this far; and
#: for as many steps as the network has cycles, unless it is already within the second.
LOOSEST_ADJOINT, SOLVED_ADJOINT = 0.03, 1e-6
#: The unit material's solve, in a solid's bound, leaves this share of the residual. The bound is
#: enlarged by the second to cover it.
UNIT_RESIDUAL, UNIT_ALLOWANCE = 1e-8, 1.001
#: Free expansion or an offset is left out of the norm, but no tighter error in the whole field is
#: asked for than its type can hold; nor is the norm ever cut by more than the last.
TIGHTEST: dict[type, float] = {np.float64: 1e-9, np.float32: 1e-4}
LEAST_NORM_SHARE = 1e-6

# Scaling.

#: Loads between these powers of two are solved as they are, and others are scaled to the nearer
#: one. Their squares then leave 180 decades for the units and for the smallest errors. A result in
#: float32 is scaled sooner, so that it is rounded and judged before it underflows.
LEAST_EXPONENT: dict[type, int] = {np.float64: -200, np.float32: -70}
GREATEST_EXPONENT = 200
#: Scaled forces are compared with those of loads that are smaller by at most this factor.
LARGEST_COMPARED_FACTOR = 2.0**600

# Conjugate gradients.

#: Far more steps than any preconditioner that works has taken.
MOST_STEPS = 2000
#: A gain under this many roundings, squared, of all gains so far is noise.
GAIN_ROUNDINGS = 4
#: A curvature under rounding over this is a null mode's. It leaves room for modes that are soft.
SOFT_MODE_ROOM = 16
#: A curvature below minus this share of the gains is negative, and no rounding.
NEGATIVE_CURVATURE = 1e-12
#: An estimate allows this many times what a steady rate of convergence would leave.
RATE_SAFETY = 4
#: CG cannot see a mode that it has not reached, so it goes on until the last gain is small by a
#: margin. That is one of these over the number of unknowns, as steps are cheap on a small problem.
FIELD_MARGIN, PROPERTY_MARGIN, WIDEST_MARGIN = 3e5, 3e7, 1e4
#: A rule expects to be met at a gain this much under the error that it allows.
EXPECTED_GAIN = 0.01
#: Gains that have been at rounding level, and then grow by this, are a drift along null modes.
DRIFT = 100
#: If CG is exhausted with more than this share of the residual left, the load is not in the range.
UNRESOLVED = 1e-3

# The certificate.

#: The most by which a bound may exceed the true error: under a tolerance, and with none.
SLACK, TIGHT_SLACK = 2.9, 1.5
#: Covers rounding in the sums, where the bound would otherwise equal the error exactly.
BOUND_SAFETY = 1 + 1e-8
#: The steps that a prediction's bound may take to become sharp.
SHARPENING_STEPS = 300
#: The certified iterate is given up once this share of the allowed error is known to be in it.
KNOWN_SHARE = 0.7
#: After a gain of this share of the squared norm, that norm is computed anew.
STALE_NORM = 1e-3
#: How often a bound that does not fall is tried again. It may rest on a plateau; but in float32, or
#: if it only lacks sharpness, rounding is the likelier cause.
PATIENCE, PATIENCE_IN_FLOAT32, PATIENCE_FOR_SHARPNESS = 100, 3, 5
#: Under this tolerance rounding may make a bound rise again, so an iterate that met it is kept.
DELICATE = 1e-6
#: A mechanism's energy is taken for zero at this share of the first guess's: in a conductor; in a
#: solid, where a rotation's terms cancel; and over the contrast, so that no soft phase is lost.
ZERO_FLOW, ZERO_STRAIN, ZERO_BY_CONTRAST = 1e-21, 1e-14, 1e-8

# Newton's method.

#: The most steps; and the most of CG, in the search for a direction of negative curvature.
NEWTON_STEPS, PROBES = 200, 200
#: That search ends at this error, by when a random load has reached the soft modes.
PROBED = 3e-4
#: Where the energy curves down, the equilibrium and the minima beside it are solved at least this
#: far. The error in the energy is then under `FLAT`.
STABILITY = 1e-6
#: The most saddle points that are left in turn, and the most doublings of the step that leaves one.
SADDLES, DOUBLINGS = 30, 60
#: Newton's method has passed a saddle point once the energy has fallen by this share of the squared
#: norm more than it expected there.
BUCKLING_GAIN = 1e-6
#: The other side of that point is searched from this share of the motion since, reversed.
MIRRORED = 0.25
#: On the way down, Newton's method tries these shares of a step that raises the energy, each
#: with so many steps to recover.
WATCHED_LENGTHS, WATCHED_STEPS = (1.0, 0.25, 0.06), 3
#: Where the energy gives no scale, that step starts at this share of the domain's size.
FIRST_ESCAPE = 1e-6
#: Two minima, or their distances from a point, differ if they do by this share of the motion.
DISTINCT = 0.01
#: The loosest solve of a step (Eisenstat and Walker's largest forcing term).
LOOSEST_FORCING = 0.1
#: Stress left in a stiff inclusion stiffens its turning, which hides error. So the tolerance is at
#: most this over the root of the contrast.
STIFF_INCLUSION = 0.1
#: Under this error a step should halve it. If not, the tolerance is cut by the second, and so many
#: more stalls are borne: in a curved valley, as near a mechanism, the decrement is far too small.
ASYMPTOTIC, CREEPING = 0.1, 30
#: Errors under the first may be rounding, and are no sign of creeping. No tolerance is tightened
#: beyond the second.
NOISY, TIGHTEST_NEWTON = 1e-7, 1e-9
#: So many steps that gain nothing end the iteration.
STALLS = 3
#: A step that promises less than this share of the energy is taken without a line search.
FLAT = 1e-10
#: After a step of less than this size, and of no more steps of CG, the multigrid levels are kept.
SHORT_STEP, FEW_STEPS = 0.2, 20
#: The Hessian is applied in float32 down to this tolerance, if a trial agrees to the second and
#: its norm lies in the range.
FLOAT32_TOLERANCE, FLOAT32_AGREEMENT, FLOAT32_RANGE = 1e-6, 1e-4, (1e-15, 1e25)
#: A decrement stands if Jacobi's method finds no more than this many times its gain afterwards.
#: With a steady Hessian it finds at most about 8 times; where a contact is opening, orders more.
BORNE_OUT = 30
#: A step went as foretold if the energy's slope falls along it to this share.
FORETOLD = 0.2
#: The squared norm is at most this many times the work of the stress, which no penalty inflates.
WORK_FACTOR = 100
#: Nothing is strained once the energy is this share of the largest norm, and the norm the second.
VANISHED_ENERGY, VANISHED_NORM = 1e-16, 1e-21
#: A law in F = I + grad u cannot tell this share of the domain's size from no displacement.
UNRESOLVED_DISPLACEMENT = 1e-14
#: A strain that Newton's method found to within this is no rounding, however small it is.
RESOLVED = 1e-2
#: This share of the loads joins the residual's scale, lest rounding look large where the first
#: guess is the answer.
RESIDUAL_FLOOR = 1e-4

# Load paths and bounds.

#: A step is cut once Newton's method has taken so many. It is halved at most so often.
PATH_NEWTON_STEPS, PATH_HALVINGS = 50, 4
#: As a body with history is unloaded, errors stay relative to this share of its largest squared
#: norm in earlier steps. Its stress may vanish while its displacement does not. Within a step,
#: whose start may be far too stressed, the share is the second.
UNLOADED, RELAXED = 1e-2, 1e-8
#: It collapses once a step has lowered its energy by this many times the elastic one. No material
#: flows so far, and rounding would soon pass for equilibrium.
RUNAWAY = 1e5
#: A state is kept in float32 on so many cells, if its rounding in all steps together is this share
#: of the tolerance. That halves the largest array.
MANY_CELLS, STATE_ROUNDING = 2**15, 0.1
#: A value may be past its bound by this share of the solution's size, and is then put on it.
PENETRATION = 1e-13
#: Contacts may pull with this share of the tolerance, of all reactions. A node that barely touches
#: would otherwise come and go for ever. It is small, as one node may take all the pull.
TENSION = 0.01
#: With more cells than this along each axis, the contacts are first found on a coarser grid. That
#: is solved to the second, at best.
COARSEST_CONTACT, COARSE_CONTACT = 24, 1e-4

# The exit check.

#: A squared norm of this share of u . diag(A) u could come from rounding the field.
FIELD_NOISE = 1e-20
#: The square of a force under this is lost, so no stopping rule can see it.
LEAST_FORCE = 1e-150
#: The energy may be above the first guess's by this share, which float32's rounding can add.
ENERGY_EXCESS = 1e-6
#: Loads and reactions must balance as if the error were this many times what is claimed.
CLAIM_FACTOR = 3
#: An offset this many times the field's range rounds it noticeably, even in float64.
LARGE_OFFSET = 100
#: Loads whose sum is under this share of the reactions cancel each other.
CANCELLED = 1e-9

# Effective properties.

#: The share of the first guess's energy that rounding may leave in any other: in a conductor; and
#: in a solid, where a part that turns has a large gradient, whose terms cancel.
FLOW_RESOLUTION, STRAIN_RESOLUTION = 1e-28, 2e-14
#: The bounds are moved apart by this share, to cover rounding in the operator and the sums.
BOUNDS_ROUNDING = {np.float64: 1e-12, np.float32: 1e-6}
