from gmp_cli.main import main

main()
