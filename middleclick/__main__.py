import sys

from middleclick._cli import main

sys.exit(main())
