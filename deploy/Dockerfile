# From the repository's root:
#   docker build -f deploy/Dockerfile -t apneastream .
#   docker build -f deploy/Dockerfile -t apneastream:gpu --target gpu .
# Add --build-arg EXTRAS=[cluster] for Ray.

FROM python:3.11-slim-bookworm AS build
ARG EXTRAS=""
ENV PIP_NO_CACHE_DIR=1 PATH=/opt/apneastream/bin:$PATH
WORKDIR /source
COPY pyproject.toml constraints.txt README.md ./
COPY stream stream
COPY replay replay
COPY apneastream apneastream
COPY models models
RUN python -m venv /opt/apneastream && pip install -c constraints.txt ".${EXTRAS}"

FROM build AS build-gpu
# Both packages own the same files, so the CPU one must be gone before the GPU one arrives.
RUN version="$(pip show onnxruntime | sed -n 's/^Version: //p')" \
    && pip uninstall -y onnxruntime \
    && pip install "onnxruntime-gpu[cuda,cudnn]==${version}" \
    && ! pip show -q onnxruntime

FROM python:3.11-slim-bookworm AS base
RUN useradd --uid 10001 --user-group --home-dir /var/lib/apneastream --shell /usr/sbin/nologin apneastream \
    && install -d -o apneastream -g apneastream -m 700 /var/lib/apneastream /var/cache/apneastream
ENV PATH=/opt/apneastream/bin:$PATH \
    NUMBA_CACHE_DIR=/var/cache/apneastream/numba \
    MPLCONFIGDIR=/var/cache/apneastream/matplotlib \
    PYTHONUNBUFFERED=1
WORKDIR /var/lib/apneastream
ENTRYPOINT ["apneastream"]
CMD ["--help"]

FROM base AS gpu
COPY --from=build-gpu /opt/apneastream /opt/apneastream
# CUDA and cuDNN came as wheels; only the driver comes from the host.
RUN ls -d /opt/apneastream/lib/python3.11/site-packages/nvidia/*/lib > /etc/ld.so.conf.d/nvidia.conf && ldconfig
ENV NVIDIA_DRIVER_CAPABILITIES=compute,utility
USER 10001:10001

FROM base AS cpu
COPY --from=build /opt/apneastream /opt/apneastream
USER 10001:10001
