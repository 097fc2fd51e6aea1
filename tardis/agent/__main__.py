"""How the wrapper starts an agent: `tardis agent`, without the command-line libraries."""

from tardis.agent.main import serve

raise SystemExit(serve(replace=False))
