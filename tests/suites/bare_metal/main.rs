//! Tests of bare_metal.
