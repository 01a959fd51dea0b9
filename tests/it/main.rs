//! Tests across the parts, on real servers and real components.

mod adapters;
mod admin;
mod catalog;
mod changes;
mod command_line;
mod configuration;
mod console;
mod context;
mod drop_in;
mod examples;
mod fleet;
mod guard;
mod languages;
mod manual;
mod passwords;
mod pool;
mod releases;
mod replicas;
mod retries;
mod rollout;
mod sandbox;
mod sql_server;
mod statements;
mod support;
mod templates;
mod tls;
