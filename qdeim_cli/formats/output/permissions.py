"""Who may use a replaced output: the same people as before."""

import os
import stat
from contextlib import suppress
from pathlib import Path

_UNCHANGED = -1  # as an owner or a group
_INHERITED_ATTRIBUTES = ("user.", "system.", "security.selinux")
_ACLS = ("system.posix_acl_access", "system.posix_acl_default")


def inherit(old: Path, new: Path) -> None:
    """Hand on the owner, group, mode, access lists and extended attributes, as far as this user may."""
    before = old.stat()
    with suppress(OSError):
        os.chown(new, _UNCHANGED, before.st_gid)
    with suppress(OSError):
        os.chown(new, before.st_uid, _UNCHANGED)
    if hasattr(os, "listxattr"):
        _copy_attributes(old, new)
    mode = stat.S_IMODE(before.st_mode)
    if new.stat().st_gid != before.st_gid:  # another group gets no more than everyone had
        others_as_group = (mode & stat.S_IRWXO) << 3
        mode &= ~stat.S_IRWXG | others_as_group
    with suppress(PermissionError):  # some file systems have no modes
        os.chmod(new, mode)


def _copy_attributes(old: Path, new: Path) -> None:
    """Give the new file the old one's access lists and extended attributes."""
    for name in _ACLS:  # which the new file may have got from its folder
        with suppress(OSError):
            os.removexattr(new, name)
    with suppress(OSError):
        for name in os.listxattr(old):
            if name.startswith(_INHERITED_ATTRIBUTES):
                with suppress(OSError):
                    os.setxattr(new, name, os.getxattr(old, name))
