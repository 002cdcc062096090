"""A network namespace with loopback alone. Real driver modules search any network they can see."""

import os
import shutil
import subprocess

from tests.rigs.building import UnavailableError

_PATH = os.environ.get("PATH", "") + ":/usr/sbin:/sbin"


class Namespace:
    """Lasts until it is closed. Commands that start with `prefix` share its loopback."""

    def __init__(self):
        tools = {name: shutil.which(name, path=_PATH) for name in ("unshare", "nsenter", "ip")}
        if not all(tools.values()):
            raise UnavailableError("needs unshare, nsenter and ip, from util-linux and iproute2")
        # Anyone but root needs a user namespace to make a network one.
        as_root = os.geteuid() == 0
        make = [] if as_root else ["--map-root-user"]
        enter = [] if as_root else ["--user", "--preserve-credentials"]
        # The holder ends when its input closes, so also when this process dies.
        script = '"$0" link set lo up && echo ready && exec cat'
        self._holder = subprocess.Popen(
            [tools["unshare"], "--net", *make, "sh", "-c", script, tools["ip"]],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        if (answer := self._holder.stdout.readline().strip()) != "ready":
            self.close()
            raise UnavailableError(f"needs a network namespace: {answer}")
        self.prefix = [tools["nsenter"], "--target", str(self._holder.pid), "--net", *enter]

    def close(self):
        self._holder.communicate()
