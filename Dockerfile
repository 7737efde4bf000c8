# docker build -t dtidl-bids .
# docker run --gpus all --user "$(id -u):$(id -g)" -v BIDS_DIR:/data:ro -v OUT_DIR:/out dtidl-bids /data /out participant
# The build arguments are in docs/clusters.md.
ARG BASE=debian:12.11-slim
ARG MICROMAMBA=mambaorg/micromamba:2.0.5
# yes adds FSL's topup and eddy. FSL's licence allows NON-COMMERCIAL use only, and then binds the whole image.
ARG FSL=no

FROM ${MICROMAMBA} AS fsl
ARG FSL
ARG VARIANT=cuda
# This stage only makes files, and is never run.
# hadolint ignore=DL3002
USER 0
COPY containers/install-fsl.sh /
RUN sh /install-fsl.sh

FROM ${BASE}
ARG FSL
ARG VARIANT=cuda
ARG CUDA=13
ARG CPU_TORCH="--index-url https://download.pytorch.org/whl/cpu"
ARG TEMPLATES="MNI152NLin2009cAsym MNI152NLin6Asym"
COPY --from=fsl /opt/fsl /opt/fsl
# Mounted and not copied: .git gives the version, and may hold credentials that must not stay in a layer.
RUN --mount=type=bind,target=/opt/source,rw sh /opt/source/containers/install-app.sh

# USER is for libraries that look up a name, which an arbitrary user ID does not have.
ENV PATH=/opt/dtidl/bin:$PATH \
    USER=dtidl \
    LANG=C.UTF-8 \
    FSLDIR=/opt/fsl \
    FSLOUTPUTTYPE=NIFTI_GZ \
    TEMPLATEFLOW_HOME=/opt/templateflow \
    TEMPLATEFLOW_AUTOUPDATE=0 \
    TORCH_DISABLE_NATIVE_JIT=1 \
    NVIDIA_DRIVER_CAPABILITIES=compute,utility
LABEL org.opencontainers.image.title="dtidl-bids" \
      org.opencontainers.image.description="Variant: ${VARIANT}. Holds FSL, for non-commercial use only: ${FSL}."
WORKDIR /tmp
ENTRYPOINT ["dtidl-bids"]
CMD ["--help"]
