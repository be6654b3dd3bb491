//! `/.well-known/core`: the links to the broker's entry points, followed by those to the device's topics.

use crate::{
    api::{
        collection::location::{CONFIGURATION_TYPE, configuration_link},
        common::{
            context::SessionContext,
            error::ApiError,
            links::{RESERVED_TYPES, link_filters, matches_all},
            listing,
            pending::ListingKind,
            uri::PS,
        },
        topics::links::tree_search,
    },
    broker::{Depth, SearchKind, Topic},
    coap::{
        Request, SecureChannel,
        link::{self, Filter},
    },
    model::path::TopicPath,
};

/// The entry points for publishing and subscribing. The broker also registers these with an external directory.
pub const BROKER_LINKS: &str =
    r#"</ps>;rt="core.ps core.ps.discover";ct=40,</topics>;rt="core.ps.coll";ct=40,</mq>;rt="core.mq";ct=40"#;
/// The entry points that only `/.well-known/core` shows.
const OTHER_LINKS: &str = concat!(
    r#"</rd>;rt="core.rd";ct=40,"#,
    r#"</rd-lookup/ep>;rt="core.rd-lookup-ep";ct=40,"#,
    r#"</rd-lookup/res>;rt="core.rd-lookup-res";ct=40,"#,
    r#"</streams>;rt="coapost.streams";ct=40"#,
);

/// Handles a GET. Every device sees the entry points, and the policy decides which topics it sees.
pub fn get(context: &mut SessionContext<'_, impl SecureChannel>, request: Request) -> Result<(), ApiError> {
    let filters = link_filters(&request)?;
    let all_entry_points = link::parse(format!("{BROKER_LINKS},{OTHER_LINKS}").as_bytes())?;
    let matching = all_entry_points.iter().filter(|link| matches_all(&filters, link));
    let kind = ListingKind::WellKnown { entry_points: matching.map(ToString::to_string).collect() };

    match (context.access.permit_listing(&TopicPath::default()), reserved_type_in(&filters)) {
        (Ok(permit), None) => listing::search(context, request, permit, kind, tree_search(PS, filters)),
        (Ok(permit), Some(CONFIGURATION_TYPE)) => {
            listing::search(context, request, permit, kind, configuration_search(filters))
        }
        // Either the device may discover no topic, or it asks for a type that no topic can have.
        _ => listing::respond_with_links(context, &request, kind, vec![]),
    }
}

/// The first reserved resource type that a filter asks for exactly.
fn reserved_type_in(filters: &[Filter]) -> Option<&'static str> {
    let mut type_filters = filters.iter().filter(|filter| filter.name == "rt" && !filter.prefix);
    type_filters.find_map(|filter| RESERVED_TYPES.into_iter().find(|reserved| *reserved == filter.value))
}

/// The search for the links to the configurations of all leaves.
fn configuration_search(filters: Vec<Filter>) -> SearchKind {
    let render = move |path: &TopicPath, topic: &Topic| {
        let link = configuration_link(path);
        (!topic.is_parent() && matches_all(&filters, &link)).then(|| link.to_string())
    };
    SearchKind::Topics(Depth::Subtree, Box::new(render))
}
