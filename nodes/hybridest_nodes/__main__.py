from hybridest_nodes.cli.main import main

main()
