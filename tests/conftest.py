import atexit
import os
import shutil
import signal
import tempfile
from pathlib import Path

from hypothesis import HealthCheck, settings

# A shell's background job ignores Ctrl-C, and so would every process that a test starts and then interrupts.
signal.signal(signal.SIGINT, signal.default_int_handler)

# No test may meet a daemon, or the state, of whoever runs it. A socket's name must be short.
_OWN = Path(tempfile.mkdtemp(prefix="apcd-"))
atexit.register(shutil.rmtree, _OWN, ignore_errors=True)
for _name in ("HOME", "XDG_RUNTIME_DIR", "XDG_STATE_HOME", "APCD_SERVICE_DIR"):
    (_OWN / _name).mkdir()
    os.environ[_name] = str(_OWN / _name)
for _name in ("STATE_DIRECTORY", "RUNTIME_DIRECTORY", "APCD_CONFIG", "APCD_KEY", "APCD_SERVER_KEY"):
    os.environ.pop(_name, None)

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=50,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")
