# Tests and demos run inside the runtime, and build it first if need be (see docs/install.md).
IN_RUNTIME = PYTHONPATH=agent python3 -m psid_agent.runtime

.PHONY: demo deb image test slow test-packages soak kills fuzz differential bench lint shell python

demo: python
	@$(IN_RUNTIME) agent psid demo $(ARGS)

deb: python
	@PYTHONPATH=agent python3 -m deploy.packages deb

image: deb
	@PYTHONPATH=agent python3 -m deploy.packages image

# These look for leftovers on the whole machine, so they get it to themselves.
ALONE = tests/cli/test_demo.py tests/runtime

test: python
ifdef ARGS
	@$(IN_RUNTIME) dev pytest $(ARGS)
else
	@$(IN_RUNTIME) dev pytest -n 2 --dist loadfile --no-loadscope-reorder $(ALONE:%=--ignore=%)
	@$(IN_RUNTIME) dev pytest $(ALONE)
endif

slow: python
	@$(IN_RUNTIME) dev pytest -m slow $(ARGS)

test-packages: image
	@PYTHONPATH=agent python3 -m tests.rig.debian_disk
	@$(IN_RUNTIME) dev pytest tests/package $(ARGS)

# The tests on live traffic, RUNS times in a row beside a process that keeps one core busy.
RUNS = 10

soak: python
	@timeout $$(($(RUNS) * 900)) sh -c 'while :; do :; done' & trap "kill $$!" EXIT; trap exit INT TERM; \
	for run in $$(seq $(RUNS)); do \
		echo "Run $$run of $(RUNS)"; $(IN_RUNTIME) dev pytest -q tests/uses $(ARGS) || exit; \
	done

kills: python
	@PSID_KILLS=1000 $(IN_RUNTIME) dev pytest tests/faults/test_kills.py $(ARGS)

fuzz: python
	@PSID_FUZZ_SECONDS=600 $(IN_RUNTIME) dev pytest -s -k generated_ tests/netconf tests/dataplane/bpf/test_reflector.py $(ARGS)

differential: python
	@PSID_MIXED_CASES=30000 $(IN_RUNTIME) dev pytest tests/guest/test_differential.py $(ARGS)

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
