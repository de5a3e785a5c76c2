"""``python -m astro_cmbwave`` is ``cmbwave``."""

from .cli import main

raise SystemExit(main())
