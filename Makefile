# Each target installs the system packages that it needs and lacks, and says which.

SCRIPTS := integration/scripts
TARGET := $(or $(CARGO_TARGET_DIR),target)
CORPUS ?= $(TARGET)/corpus
PAST_RELEASES := $(TARGET)/releases
SIMULATION_TRANSFERS ?= 100000
SIMULATION_ROLLOUTS ?= 10000
SIMULATION_SEED ?= 1
FUZZ_SECONDS ?= 600
FUZZ_TARGETS ?= parcel streams guest
CHAOS_TRANSFERS ?= 2000
CHAOS_SEED ?= 1
CHAOS_LARGE_DISKS ?= 10
# The tests spend much of their time waiting for daemons.
test: export RUST_TEST_THREADS ?= $(shell echo $$((2 * $$(nproc))))

# The bundled RocksDB takes a quarter of an hour or more to compile, so use the system's if there is one.
# This is expanded as each recipe starts, which is after set-up.
ROCKSDB = $(addprefix ROCKSDB_LIB_DIR=,$(shell $(SCRIPTS)/find-rocksdb))
CARGO = $(ROCKSDB) cargo
HOST = $(shell rustc --print host-tuple)

SHELL_SCRIPTS = $(shell find $(wildcard .ci deploy integration) -type f \
	-exec awk '/^.!.*[ \/](ba)?sh$$/ { print FILENAME } { nextfile }' {} +)

.PHONY: build setup test simulate plant-faults fuzz compat-test past-releases chaos demo bench bench-quick bench-program \
	dist dist-test compose-test deny
# apt and cargo each take a lock.
.NOTPARALLEL:

# Leaves target/release/agent and target/release/tracker.
build: setup-build
	$(CARGO) build --release --locked -p blockferry-agent -p blockferry-tracker

setup:
	@$(SCRIPTS)/setup build demo test

setup-%:
	@$(SCRIPTS)/setup $*

test: setup
	cargo fmt --check
	shellcheck $(SHELL_SCRIPTS)
	$(SCRIPTS)/check-layers
	$(CARGO) clippy --locked --workspace --all-targets -- -D warnings
ifeq ($(shell id -u),0)
	$(CARGO) test --locked --workspace -- --include-ignored
else
	$(CARGO) test --locked --workspace
	@echo "The tests that need root, for loop devices and mounts, were left out. Run 'make test' as root to include them."
endif

simulate: setup-build
	SIMULATION_TRANSFERS=$(SIMULATION_TRANSFERS) SIMULATION_SEED=$(SIMULATION_SEED) \
		cargo test --release --locked -p blockferry-engine --test simulation faulted_transfers -- --nocapture
	SIMULATION_ROLLOUTS=$(SIMULATION_ROLLOUTS) SIMULATION_SEED=$(SIMULATION_SEED) \
		$(CARGO) test --locked --workspace --lib fleet::simulation -- --nocapture

plant-faults: setup-build
	@$(SCRIPTS)/plant-faults $(TARGET)/planted

fuzz: setup-build setup-test
	@$(SCRIPTS)/fuzz $(TARGET)/fuzz $(FUZZ_SECONDS) $(FUZZ_TARGETS)

# Runs this tree's programs with those of each earlier release, in every mix.
compat-test: past-releases
	COMPAT_RELEASES=$(abspath $(PAST_RELEASES)) $(CARGO) test --locked --workspace --test compat

# Builds those that integration/releases lists, from git history, once each.
past-releases: setup-build
	@$(ROCKSDB) $(SCRIPTS)/build-releases $(PAST_RELEASES)

# Runs the release programs. Filling disks takes mounts, so only root gets that too.
chaos: setup-test build
	CHAOS_BINARIES=$(abspath $(TARGET)/release) CHAOS_TRANSFERS=$(CHAOS_TRANSFERS) CHAOS_SEED=$(CHAOS_SEED) \
		CHAOS_LARGE_DISKS=$(CHAOS_LARGE_DISKS) $(CARGO) test --locked --workspace --test system faults::chaos -- --nocapture \
		$(if $(filter 0,$(shell id -u)),--ignored)

demo: setup-demo build
	@$(SCRIPTS)/demo $(TARGET)/release

BENCH = PYTHONPATH=$(abspath $(TARGET)/python) PATH="$$PATH:$(abspath $(TARGET)/bita/bin):$(abspath $(TARGET)/qemu/bin)" $(TARGET)/release/bench \
	--binaries $(TARGET)/release --corpus $(CORPUS) --docs docs/performance.md

# BENCH_OPTIONS=--help shows how to run only a part.
bench: bench-program past-releases $(TARGET)/python/hdiffpatch $(TARGET)/bita/bin/bita
	$(BENCH) --past-releases $(PAST_RELEASES) --chart $(TARGET)/bench.svg $(BENCH_OPTIONS)

# Five minutes, once the programs and the corpus are there.
bench-quick: bench-program
	$(BENCH) --sections pushes,patches --rows web-1b,base-2 --tools blockferry,smallest $(BENCH_OPTIONS)

bench-program: setup-bench build $(CORPUS)/generic-2.img
	$(CARGO) build --release --locked -p blockferry-integration --bin bench

# Debian has no HDiffPatch. This is its library, with a binding.
$(TARGET)/python/hdiffpatch:
	python3 -m pip install --quiet --target $(TARGET)/python hdiffpatch==2.6.0

# Nor bita.
$(TARGET)/bita/bin/bita:
	cargo install --quiet --locked --root $(TARGET)/bita bita@0.15.0

# The last disk that the script makes. It mounts them, so it needs root.
$(CORPUS)/generic-2.img:
	mkdir -p $(CORPUS)
	$(if $(filter 0,$(shell id -u)),,sudo) $(SCRIPTS)/make-corpus $(CORPUS)

# Packages have the bundled RocksDB. It is built apart, so that the two builds do not keep replacing each other.
# So is the static agent, for which naming the target keeps the flag from build scripts.
dist: setup-build setup-dist
	env -u ROCKSDB_LIB_DIR cargo build --release --locked --target-dir $(TARGET)/bundled -p blockferry-agent -p blockferry-tracker
	RUSTFLAGS='-C target-feature=+crt-static' cargo build --release --locked --target-dir $(TARGET)/static --target $(HOST) -p blockferry-agent
	deploy/make-dist $(TARGET)/bundled/release $(TARGET)/dist $(TARGET)/static/$(HOST)/release/agent

dist-test: setup-containers dist past-releases
	deploy/test/packages $(TARGET)/bundled/release $(TARGET)/dist
	deploy/test/static $(TARGET)/bundled/release $(TARGET)/dist
	deploy/test/upgrade $(PAST_RELEASES) $(TARGET)/dist
	deploy/test/units $(TARGET)/bundled/release $(TARGET)/dist

compose-test: setup-containers build
	deploy/test/compose $(TARGET)/release

deny: setup-deny
	cargo deny --locked check bans licenses sources
