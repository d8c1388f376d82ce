from suresep.cli import main

main()
