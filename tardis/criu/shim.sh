#!/bin/sh
# runc finds this as `criu`, first on the path, when a restored job is to see its new cgroup.
PATH=${PATH#*:}
exec "$TARDIS_PYTHON" -IS "$TARDIS_SHIM" "$@"
