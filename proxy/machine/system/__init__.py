"""All that differs between operating systems, behind one interface.

The watchdog imports this in a bare interpreter, so it needs only a little of the standard library.
"""

import sys

if sys.platform == "win32":
    from proxy.machine.system import windows as system
    from proxy.machine.system.windows_jobs import ProcessTree
else:
    from proxy.machine.system import posix as system
    from proxy.machine.system.posix_groups import ProcessTree

__all__ = ["ProcessTree", "system"]
