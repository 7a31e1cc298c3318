<?xml version="1.0" encoding="UTF-8"?>
<!-- Fast DDS's usual transports, with room for images. Use it for the camera's driver too. -->
<dds xmlns="http://www.eprosima.com">
  <profiles>
    <transport_descriptors>
      <transport_descriptor>
        <transport_id>images_in_memory</transport_id>
        <type>SHM</type>
        <maxMessageSize>4194304</maxMessageSize>
        <segment_size>8388608</segment_size>
      </transport_descriptor>
    </transport_descriptors>
    <participant profile_name="gmmloc" is_default_profile="true">
      <rtps>
        <userTransports>
          <transport_id>images_in_memory</transport_id>
        </userTransports>
      </rtps>
    </participant>
  </profiles>
</dds>
