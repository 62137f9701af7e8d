from gpo_helpers.cli import main

raise SystemExit(main())
