# Every target makes its own virtual environment, .venv, and compiles the kernels when they change.

PYTHON ?= python3
BIN := $(CURDIR)/.venv/bin
IN_PARALLEL := --numprocesses=auto --maxprocesses=4 --dist=worksteal
PYTEST := "$(BIN)/python" -m pytest $(IN_PARALLEL)
BUILD_INPUTS := setup.py pyproject.toml $(wildcard $(addprefix pqreg/_kernels/*.,pyx pxd h)) \
	$(wildcard pqreg/_kernels/include/scipy/linalg/*.pxd)

.PHONY: demo test build lint docs bench growth replicate data dist check-wheel check-install \
	test-oldest test-bounds test-asan test-clang test-processors test-portable test-selection clean

demo: build
	@"$(BIN)/python" -c 'import pqreg; \
	crime = pqreg.datasets.load_crime(); \
	model = pqreg.riaq("ViolentCrimesPerPop ~ .", crime, groups="division"); \
	default = model.fit(); \
	print(default.summary(), flush=True); \
	paper = model.fit(select="paper"); \
	print("\nBeside the penalized method of Zeng et al. (2024). A lower BIC is better.\n"); \
	table = pqreg.compare(default, paper, names=["default", "paper"]); \
	print(table[["predictors", "size", "loss", "bic"]].round(4))'

test: .venv/developer
	$(PYTEST) $(ARGS)

build: .venv/built

lint: .venv/developer
	"$(BIN)/ruff" check .
	"$(BIN)/ruff" format --check .
	"$(BIN)/mypy"

docs: .venv/developer
	"$(BIN)/python" -m docs.examples --check
	"$(BIN)/sphinx-build" --fail-on-warning --keep-going --fresh-env docs docs/_build/html

bench: .venv/developer
	"$(BIN)/python" -m benchmarks.speed $(ARGS)

growth: .venv/developer
	"$(BIN)/python" -m benchmarks.growth $(ARGS)

replicate: .venv/developer
	"$(BIN)/python" -m benchmarks.replicate $(ARGS)

# Puts the liver and financial files into datasets/, so that the next wheel bundles them.
data: .venv/developer
	"$(BIN)/python" -m pqreg.datasets datasets

# The sdist, and the wheel built from it.
dist: .venv/developer
	rm -rf dist
	"$(BIN)/python" -m build

check-wheel: dist
	PYTHON="$(PYTHON)" bash .ci/check-install dist/*.whl

check-install: check-wheel
	PYTHON="$(PYTHON)" bash .ci/check-install dist/*.tar.gz
	PYTHON="$(PYTHON)" bash .ci/check-install "git+file://$(CURDIR)"

# The tests, on the lowest release series of each dependency that pyproject.toml allows.
test-oldest:
	$(PYTHON) -m venv --clear build/oldest
	sed -n 's/^    "\([a-z-]*\)>=\([0-9.]*\).*",$$/\1==\2.*/p' pyproject.toml > build/oldest/bounds.txt
	echo "pyarrow<17  # later ones may need numpy 2 without declaring it" >> build/oldest/bounds.txt
	build/oldest/bin/python -m pip install --quiet -c build/oldest/bounds.txt --editable ".[test]"
	build/oldest/bin/python -m pytest $(ARGS)

# The tests, as other x86 processors round them. This one must have the instructions of each type.
CORE_TYPES ?= Haswell Sandybridge Nehalem
test-processors: .venv/developer
	set -e; for core in $(CORE_TYPES); do OPENBLAS_CORETYPE=$$core $(PYTEST) $(ARGS); done
	$(MAKE) test-portable

# The tests of what each model selects, with a BLAS that lacks fused multiply-adds.
test-selection: .venv/developer
	OPENBLAS_CORETYPE=Sandybridge $(PYTEST) tests/selection tests/grouped tests/models $(ARGS)

# These build other kernels in a copy, so that the usual ones stay as they are.
test-asan test-bounds: TESTS = --capture=sys tests/kernels
test-asan: BUILD_FLAGS = CFLAGS="-fsanitize=address -fno-omit-frame-pointer"
test-asan: RUN_FLAGS = ASAN_OPTIONS=detect_leaks=0 PYTHONMALLOC=malloc \
	LD_PRELOAD="$(shell $(CC) -print-file-name=libasan.so) $(shell $(CC) -print-file-name=libstdc++.so.6)"
test-bounds: BUILD_FLAGS = PQREG_CHECKED=1
test-clang: TESTS = $(IN_PARALLEL)
test-clang: BUILD_FLAGS = CC=clang LDSHARED="clang -shared"
# No AVX2 in the kernels, NumPy or the BLAS.
test-portable: TESTS = $(IN_PARALLEL)
test-portable: BUILD_FLAGS = CPPFLAGS=-DPQ_PORTABLE
test-portable: RUN_FLAGS = OPENBLAS_CORETYPE=Nehalem NPY_ENABLE_CPU_FEATURES=X86_V2
test-asan test-bounds test-clang test-portable: .venv/developer
	rm -rf build/$@
	mkdir -p build/$@
	cp -R pqreg datasets tests benchmarks docs .ci setup.py pyproject.toml CITATION.cff LICENSE README.md build/$@
	rm -f build/$@/pqreg/_kernels/*.so
	cd build/$@ && $(BUILD_FLAGS) "$(BIN)/python" setup.py --quiet build_ext --inplace
	cd build/$@ && $(RUN_FLAGS) PYTHONPATH=$$PWD "$(BIN)/python" -m pytest $(TESTS) $(ARGS)

clean:
	rm -rf .venv build dist docs/_build *.egg-info pqreg/_kernels/*.so

.venv/pyvenv.cfg:
	@echo "Making a virtual environment in .venv"
	@$(PYTHON) -m venv .venv

.venv/built: $(BUILD_INPUTS) | .venv/pyvenv.cfg
	@echo "Installing the dependencies and compiling the kernels. This takes a minute or two, once."
	@"$(BIN)/python" -m pip install --quiet --editable .
	@echo "The kernels are compiled."
	@touch $@

# pqreg is installed by now, so pip adds only what the extra needs, and compiles nothing.
.venv/developer: .venv/built
	@echo "Installing the tools for tests, checks and the manual"
	@"$(BIN)/python" -m pip install --quiet "pqreg[dev]"
	@touch $@
