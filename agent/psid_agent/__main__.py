from psid_agent.cli import main

main()
