from tickwell.cli import main

main()
