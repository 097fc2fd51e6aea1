#!/bin/sh
# CRIU runs this at each step. At the steps that Tardis named, it waits for Tardis's verdict.
# If Tardis has died, the read ends at once: the dump or restore fails, and a dumped process lives on.
case " ${TARDIS_GATE_ACTIONS-} " in *" $CRTOOLS_SCRIPT_ACTION "*) ;; *) exit 0 ;; esac
exec >/dev/null 2>&1
# Opening a FIFO both ways never blocks. Descriptor 4 is held only so that opening 5 cannot.
# shellcheck disable=SC2094
exec 3<>"$TARDIS_GATE.ask" 4<>"$TARDIS_GATE.answer" 5<"$TARDIS_GATE.answer" 4>&-
echo "${CRTOOLS_INIT_PID:-0}" >&3
read -r verdict <&5 && [ "$verdict" = go ]
