import sys

from jaxnorm.cli.main import main

sys.exit(main())
