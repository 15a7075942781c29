from quath_site.cli import main

main()
