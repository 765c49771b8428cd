from qsyncd.cli import main

main(prog_name="qsyncd")
