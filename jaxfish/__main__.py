import sys

from jaxfish.cli import main

sys.exit(main())
