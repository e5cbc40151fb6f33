from edgeproxy.cli.main import main

raise SystemExit(main())
