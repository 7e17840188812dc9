//! The JavaScript sandbox.
