"""Python runs this first in each test proxy. Rare garbage collections take a fifth off LiteLLM's start.

`auth.check` puts the usual thresholds back at the first request.
"""

import gc

gc.set_threshold(200_000, 20, 100)
