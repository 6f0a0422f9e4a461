# Targets: `serving` (the default) for the services and the tuner's workers; `tuner` adds PyTorch.
# The base is any Debian with `python` 3.11 or newer.
ARG BASE_IMAGE=docker.io/library/python:3.11-slim-bookworm

FROM ${BASE_IMAGE} AS dependencies
ENV PIP_DISABLE_PIP_VERSION_CHECK=1 PIP_NO_CACHE_DIR=1
WORKDIR /src
RUN python -m venv /opt/autoslo
# Apart from the source, so that a change to the code rebuilds only a small layer.
COPY pyproject.toml constraints.txt ./
RUN python -c "import tomllib; print(*tomllib.load(open('pyproject.toml', 'rb'))['project']['dependencies'], sep='\n')" > requirements.txt \
    && /opt/autoslo/bin/pip install -c constraints.txt -r requirements.txt

FROM dependencies AS torch
# The usual build for Linux brings several GB of CUDA. uv knows where the CPU build is.
RUN python -m pip install uv==0.13.15 \
    && python -m uv pip install --no-cache --python /opt/autoslo/bin/python --torch-backend cpu \
        -c constraints.txt torch \
    && /opt/autoslo/bin/python -c "import torch; assert torch.version.cuda is None"

FROM dependencies AS application
COPY README.md ./
COPY libs libs
COPY services services
RUN /opt/autoslo/bin/pip install --no-deps --ignore-installed --prefix /app .

FROM ${BASE_IMAGE} AS base
# LightGBM links against OpenMP. Debian keeps only a package's latest version, so none is pinned.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends libgomp1 \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --user-group --no-create-home --home-dir /tmp autoslo
# /tmp is the only place written to, so the root file system can be read-only.
ENV PATH=/opt/autoslo/bin:$PATH NUMBA_CACHE_DIR=/tmp/numba PYTHONUNBUFFERED=1
USER 10001:10001
ENTRYPOINT ["autoslo"]
CMD ["--help"]

FROM base AS tuner
COPY --from=torch /opt/autoslo /opt/autoslo
COPY --from=application /app /opt/autoslo

FROM base AS serving
COPY --from=dependencies /opt/autoslo /opt/autoslo
COPY --from=application /app /opt/autoslo
