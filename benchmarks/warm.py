"""Import this to have every kernel compiled at its first call, so that one warm-up is enough."""

import os

os.environ["PARASURV_COMPILE"] = "always"
