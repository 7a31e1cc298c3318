"""Where each quantity lies in the filter's error state.

The world frame is the filter's own: z up, with its origin where the filter started. The errors of
poses and of the velocity are right-invariant: a turn about the world's origin, then a shift. What
no sensor can see, the heading and place of the world, is then the same direction at any estimate,
so the filter cannot believe that it has learnt it.
"""

TURN, POSITION, VELOCITY = slice(0, 3), slice(3, 6), slice(6, 9)
POSE = slice(0, 6)
BIAS = slice(9, 15)  # the accelerometer's, then the gyroscope's
RATE = slice(15, 18)
BODY = slice(0, 18)

PLACEMENT = slice(18, 24)  # world from map
MAP_ERROR = slice(24, 30)  # how the map around this view misplaces a camera, in sigmas
LANDMARK_ERROR = slice(30, 48)  # what the prior landmarks in view add to that view, in sigmas
ERRORS = slice(24, 48)

CALIBRATION = slice(48, 72)  # as `estimation.calibration` lays it out
FIXED = 72
"""After these come six for each anchor, then one for each temporal landmark."""

# Within a view, which is all that a camera's image of a known point depends on.
VIEW_POSE, VIEW_LENS, VIEW_SKEW = slice(0, 6), slice(6, 12), slice(12, 18)
VIEW_SIZE = 18
