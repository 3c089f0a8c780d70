# `make demo` and `make test` set up everything that they need.
PYTHON ?= python3
BIN := .venv/bin

C_SOURCES := $(filter-out native/tests/% native/fuzz/%,$(wildcard native/*/*.c))
ENGINE := $(filter-out native/python/%,$(C_SOURCES))
C_HEADERS := $(wildcard native/*.h native/*/*.h)
HARNESSES := native/tests/harness.c native/tests/hostile.c
C_TESTS := $(wildcard native/tests/*.c)
C_FILES := $(wildcard native/*.h native/*/*.[ch] native/tests/*/*.c examples/*.c bench/*.c)
FUZZERS := $(basename $(notdir $(wildcard native/fuzz/*.c)))
FUZZ_SECONDS ?= 600
SOAK_MINUTES ?= 20
CONNECTIONS ?= 1000000
PACKAGES := $(shell find middleclick contexts vnfs -name '*.py' -o -name '*.pyi' | sort)
# The installed tree links to each file, so it is made again when the list of files changes.
INSTALLED := .venv/installed-$(firstword $(shell echo $(PACKAGES) $(C_SOURCES) | cksum))

CHECKED := -std=c11 -Inative -Inative/include -g -O1 -Wall -Wextra -Wshadow -Werror
SANITIZE := -fsanitize=address,undefined -fno-sanitize-recover=all

.PHONY: demo test lint format test-native test-fuzz test-python fuzz simulate soak mutants install tools clean

demo: install
	@$(BIN)/middleclick demo

test: tools
	@$(MAKE) --no-print-directory --jobs 2 --output-sync lint test-native test-fuzz
	@$(MAKE) --no-print-directory test-python

install: $(INSTALLED)

$(BIN)/python:
	@PYTHON=$(PYTHON) .ci/packages build
	$(PYTHON) -m venv .venv

$(INSTALLED): $(BIN)/python pyproject.toml native/build.py $(C_SOURCES) $(C_HEADERS)
	@echo "Building MiddleClick"
	@MIDDLECLICK_WERROR=$(CI) $(BIN)/pip install --quiet --disable-pip-version-check \
		--editable . --config-settings editable_mode=strict
	@$(BIN)/python -m compileall -q build/__editable__*
	@rm -f .venv/installed-* && touch $@

.venv/dev: pyproject.toml | $(INSTALLED)
	$(BIN)/python -c 'import tomllib; print(*tomllib.load(open("pyproject.toml", "rb"))\
		["project"]["optional-dependencies"]["dev"], sep="\n")' > $@.txt
	$(BIN)/pip install --quiet --disable-pip-version-check --requirement $@.txt
	@touch $@

tools: install .venv/dev
	@.ci/packages test

lint: install .venv/dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	cd build/__editable__* && $(CURDIR)/$(BIN)/mypy --strict --cache-dir $(CURDIR)/.mypy_cache -p middleclick
	@$(BIN)/clang-format --dry-run --Werror $(C_FILES)

format: install .venv/dev
	$(BIN)/ruff check --quiet --fix-only
	$(BIN)/ruff format --quiet
	@$(BIN)/clang-format -i $(C_FILES)

build/native-tests: $(C_SOURCES) $(C_HEADERS) $(C_TESTS)
	@mkdir -p build
	@$(CC) $(CHECKED) $(SANITIZE) -o $@ $(ENGINE) $(C_TESTS)

build/ring-stress: native/tests/threads/ring.c $(wildcard native/ring/*.[ch])
	@mkdir -p build
	@$(CC) $(CHECKED) -fsanitize=thread -pthread -o $@ $(filter %.c,$^)

# ThreadSanitizer cannot cope with the wide address randomisation of some kernels.
test-native: build/native-tests build/ring-stress
	build/native-tests
	$$(setarch -R true 2>/dev/null && echo setarch -R) build/ring-stress

build/fuzz/engine.a: $(C_SOURCES) $(C_HEADERS) $(HARNESSES) | tools
	@rm -rf $(@D)/objects $@ && mkdir -p $(@D)/objects
	@for file in $(ENGINE) $(HARNESSES); do \
		clang $(CHECKED) $(SANITIZE) -fsanitize=fuzzer-no-link -c $$file \
			-o $(@D)/objects/$$(echo $$file | tr / -).o || exit; done
	@$(AR) rc $@ $(@D)/objects/*.o

build/fuzz/%: native/fuzz/%.c build/fuzz/engine.a
	@clang $(CHECKED) $(SANITIZE) -fsanitize=fuzzer -o $@ $^

# A finding is left in build/fuzz; give its file to the fuzzer to see it again.
fuzz-%: build/fuzz/%
	@mkdir -p $<.corpus
	@$< $<.corpus -max_total_time=$(FUZZ_SECONDS) -timeout=20 -max_len=4096 -len_control=10 -artifact_prefix=$<- \
		2> $<.log || { tail -n 60 $<.log; false; }
	@echo "fuzz $*: $$(tail -n 1 $<.log)"

.SECONDARY:

fuzz: $(addprefix fuzz-,$(FUZZERS))

test-fuzz: FUZZ_SECONDS = 5
test-fuzz: fuzz

simulate: install .venv/dev
	cd tests && ../$(BIN)/python -m support.campaign 0 $(CONNECTIONS)

soak: install .venv/dev
	cd tests && ../$(BIN)/python -m support.soak $(SOAK_MINUTES)

mutants: install .venv/dev
	cd tests && ../$(BIN)/python -m support.mutants

test-python: tools
	$(BIN)/pytest --numprocesses 3 --dist worksteal

clean:
	rm -rf .venv build dist *.egg-info .mypy_cache .pytest_cache .ruff_cache
