# Every target runs inside the runtime and builds it first if need be (see docs/install.md).
IN_RUNTIME = PYTHONPATH=agent python3 -m psid_agent.runtime

.PHONY: demo test kills fuzz bench lint shell python

demo: python
	@$(IN_RUNTIME) agent psid demo $(ARGS)

# These measure delays or look for leftovers, so they get the machine to themselves. A virtual
# machine can still stall for longer than their margins, so one that fails is run once more.
ALONE = tests/cli/test_demo.py tests/runtime tests/uses

test: python
ifdef ARGS
	@$(IN_RUNTIME) dev pytest $(ARGS)
else
	@$(IN_RUNTIME) dev pytest -n 2 --dist loadfile --no-loadscope-reorder $(ALONE:%=--ignore=%)
	@$(IN_RUNTIME) dev pytest $(ALONE) || { [ $$? = 1 ] && $(IN_RUNTIME) dev pytest --lf $(ALONE); }
endif

kills: python
	@PSID_KILLS=200 $(IN_RUNTIME) dev pytest tests/faults/test_kills.py $(ARGS)

fuzz: python
	@PSID_FUZZ_SECONDS=600 $(IN_RUNTIME) dev pytest -s -k generated_ tests/netconf $(ARGS)

bench: python
	@$(IN_RUNTIME) dev python3 -m benchmarks $(ARGS)

lint: python
	@$(IN_RUNTIME) dev bash .ci/lint

shell: python
	@$(IN_RUNTIME) dev bash --norc

python:
	@[ "$$(id -u)" = 0 ] || { echo "This needs root, to load BPF programs and enter namespaces:" \
		"sudo make $(MAKECMDGOALS)" >&2; exit 1; }
	@command -v python3 >/dev/null || { apt-get update; apt-get install -y python3 ca-certificates; }
	@python3 -c 'import sys; sys.exit(sys.version_info < (3, 11) and "This needs Python 3.11 or later.")'
