# Any Debian-like base with Python 3.11 or later and its venv module will do.
ARG BASE=python:3.11-slim

FROM ${BASE} AS build
ENV PATH=/opt/sppc/bin:$PATH PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1
WORKDIR /source
# The dependencies come first, so that a change to the source does not install them again.
COPY pyproject.toml constraints.txt ./
RUN python3 -m venv /opt/sppc \
 && python -c "import tomllib; print(*tomllib.load(open('pyproject.toml', 'rb'))['project']['dependencies'], sep='\n')" > needs.txt \
 && pip install --quiet --constraint constraints.txt --requirement needs.txt \
 && cd /opt/sppc/lib/python3*/site-packages \
 && find numpy scipy numba matplotlib mpl_toolkits zmq -type d -name tests -prune -exec rm -r {} + \
 && rm -rf plotly/labextension /opt/sppc/share
COPY . .
RUN pip install --quiet --no-deps . && pip uninstall --quiet --yes pip

FROM ${BASE}
ENV PATH=/opt/sppc/bin:$PATH \
    PYTHONUNBUFFERED=1 \
    OPENBLAS_NUM_THREADS=1 \
    NUMBA_CACHE_DIR=/home/sppc/.cache/numba
COPY --from=build /opt/sppc /opt/sppc
COPY docker/node.sh /opt/sppc/node.sh
RUN useradd --uid 10001 --user-group --create-home sppc
USER 10001:10001
WORKDIR /home/sppc
# Compile the solvers now, so that a restarted controller is back in seconds.
RUN python -c "import sppc; [sppc.Planner(sppc.load_scenario('paper', {'controller.method': m})) for m in ('omp', 'fista', 'min-bytes')]"
CMD ["sppc", "run", "demo"]
