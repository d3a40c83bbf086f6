from offline_linrl.cli import main

if __name__ == "__main__":
    main()
