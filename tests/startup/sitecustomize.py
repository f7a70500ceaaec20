"""Python runs this first in each process that the tests start, since it is on their path.

Those processes do little but import, and the collector would go over the modules again and again.
"""

import atexit
import gc

gc.set_threshold(100_000, 20, 20)
atexit.register(gc.freeze)
