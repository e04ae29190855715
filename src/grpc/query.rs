//! `Query`. Like Go's, it reads JSON alone, and gives nothing for the other formats that the contract names.

use std::sync::Arc;

use tonic::Status;

use super::{
    Result,
    streams::{self, Answers},
};
use crate::{
    disk,
    format::{FileId, Query},
    node::{Node, NodeError},
    proto::volume_server_pb::*,
    volume::{ReadError, ReadOptions},
};

pub(super) async fn run(node: &Arc<Node>, request: QueryRequest) -> Result<Answers<QueriedStripe>> {
    let QueryRequest { selections, from_file_ids, filter, input_serialization, .. } = request;
    let is_json = input_serialization.is_some_and(|input| input.json_input.is_some());
    let query_request::Filter { field, operand, value } = filter.unwrap_or_default();
    let (node, query) = (node.clone(), Arc::new(Query { selections, field, operator: operand, value }));
    Ok(streams::produce(|outlet| async move {
        for file_id in from_file_ids {
            let id = file_id.parse::<FileId>().map_err(|error| Status::unknown(error.to_string()))?;
            let needle = match node.read(id, ReadOptions::default()).await {
                // Callers get no sign that they have guessed a needle's id.
                Err(NodeError::Read(ReadError::WrongCookie)) => break,
                other => other?,
            };
            if is_json {
                let (data, query) = (needle.data.whole().await?, query.clone());
                let records = disk::background(move || query.run(&String::from_utf8_lossy(&data))).await;
                let records = records.map_err(|error| Status::invalid_argument(error.to_string()))?;
                outlet.send(QueriedStripe { records: records.into() }).await;
            }
        }
        Ok(())
    }))
}
