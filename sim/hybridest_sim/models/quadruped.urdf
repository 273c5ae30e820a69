<?xml version="1.0"?>
<!-- A 13 kg quadruped whose knees point at each other. Its IMU is off-centre and askew, its
     shanks are longer than its thighs, and its right legs' axes mirror the left ones'. -->
<robot name="quadruped">
  <link name="trunk">
    <inertial>
      <origin xyz="0.005 0 0"/>
      <mass value="7.2"/>
      <inertia ixx="0.028" iyy="0.13" izz="0.145" ixy="0" ixz="0" iyz="0"/>
    </inertial>
    <visual><origin xyz="0 0 0"/><geometry><box size="0.44 0.15 0.1"/></geometry></visual>
    <collision><origin xyz="0 0 0"/><geometry><box size="0.44 0.15 0.1"/></geometry></collision>
  </link>
  <link name="imu"/>
  <joint name="imu_mount" type="fixed">
    <parent link="trunk"/>
    <child link="imu"/>
    <origin xyz="0.09 -0.035 0.04" rpy="0.08 -0.12 0.7"/>
  </joint>

  <!-- Front left -->
  <joint name="fl_abduction" type="revolute">
    <parent link="trunk"/>
    <child link="fl_shoulder"/>
    <origin xyz="0.23 0.055 -0.01"/>
    <axis xyz="1 0 0"/>
    <limit lower="-0.6" upper="0.8" effort="24" velocity="25"/>
    <dynamics damping="0.02"/>
  </joint>
  <link name="fl_shoulder">
    <inertial>
      <origin xyz="0 0.02 0"/>
      <mass value="0.55"/>
      <inertia ixx="0.0004" iyy="0.0006" izz="0.0004" ixy="0" ixz="0" iyz="0"/>
    </inertial>
    <visual><origin xyz="0 0.02 0" rpy="1.5708 0 0"/><geometry><cylinder radius="0.04" length="0.05"/></geometry></visual>
  </link>
  <joint name="fl_hip" type="revolute">
    <parent link="fl_shoulder"/>
    <child link="fl_thigh"/>
    <origin xyz="0 0.07 0"/>
    <axis xyz="0 1 0"/>
    <limit lower="-0.6" upper="2.4" effort="24" velocity="25"/>
    <dynamics damping="0.02"/>
  </joint>
  <link name="fl_thigh">
    <inertial>
      <origin xyz="0 0 -0.04"/>
      <mass value="0.75"/>
      <inertia ixx="0.003" iyy="0.003" izz="0.0006" ixy="0" ixz="0" iyz="0"/>
    </inertial>
    <visual><origin xyz="0 0 -0.09"/><geometry><box size="0.035 0.025 0.18"/></geometry></visual>
  </link>
  <joint name="fl_knee" type="revolute">
    <parent link="fl_thigh"/>
    <child link="fl_shank"/>
    <origin xyz="0 0 -0.18"/>
    <axis xyz="0 1 0"/>
    <limit lower="-2.6" upper="-0.4" effort="34" velocity="25"/>
    <dynamics damping="0.02"/>
  </joint>
  <link name="fl_shank">
    <inertial>
      <origin xyz="0 0 -0.1"/>
      <mass value="0.14"/>
      <inertia ixx="0.0007" iyy="0.0007" izz="0.00002" ixy="0" ixz="0" iyz="0"/>
    </inertial>
    <visual><origin xyz="0 0 -0.11"/><geometry><cylinder radius="0.01" length="0.22"/></geometry></visual>
  </link>
  <joint name="fl_ankle" type="fixed">
    <parent link="fl_shank"/>
    <child link="fl_foot"/>
    <origin xyz="0 0 -0.225"/>
  </joint>
  <link name="fl_foot">
    <inertial>
      <origin xyz="0 0 0"/>
      <mass value="0.04"/>
      <inertia ixx="0.00001" iyy="0.00001" izz="0.00001" ixy="0" ixz="0" iyz="0"/>
    </inertial>
    <visual><origin xyz="0 0 0"/><geometry><sphere radius="0.024"/></geometry></visual>
    <collision><origin xyz="0 0 0"/><geometry><sphere radius="0.024"/></geometry></collision>
  </link>

  <!-- Front right -->
  <joint name="fr_abduction" type="revolute">
    <parent link="trunk"/>
    <child link="fr_shoulder"/>
    <origin xyz="0.23 -0.055 -0.01"/>
    <axis xyz="-1 0 0"/>
    <limit lower="-0.6" upper="0.8" effort="24" velocity="25"/>
    <dynamics damping="0.02"/>
  </joint>
  <link name="fr_shoulder">
    <inertial>
      <origin xyz="0 -0.02 0"/>
      <mass value="0.55"/>
      <inertia ixx="0.0004" iyy="0.0006" izz="0.0004" ixy="0" ixz="0" iyz="0"/>
    </inertial>
    <visual><origin xyz="0 -0.02 0" rpy="1.5708 0 0"/><geometry><cylinder radius="0.04" length="0.05"/></geometry></visual>
  </link>
  <joint name="fr_hip" type="revolute">
    <parent link="fr_shoulder"/>
    <child link="fr_thigh"/>
    <origin xyz="0 -0.07 0"/>
    <axis xyz="0 -1 0"/>
    <limit lower="-2.4" upper="0.6" effort="24" velocity="25"/>
    <dynamics damping="0.02"/>
  </joint>
  <link name="fr_thigh">
    <inertial>
      <origin xyz="0 0 -0.04"/>
      <mass value="0.75"/>
      <inertia ixx="0.003" iyy="0.003" izz="0.0006" ixy="0" ixz="0" iyz="0"/>
    </inertial>
    <visual><origin xyz="0 0 -0.09"/><geometry><box size="0.035 0.025 0.18"/></geometry></visual>
  </link>
  <joint name="fr_knee" type="revolute">
    <parent link="fr_thigh"/>
    <child link="fr_shank"/>
    <origin xyz="0 0 -0.18"/>
    <axis xyz="0 -1 0"/>
    <limit lower="0.4" upper="2.6" effort="34" velocity="25"/>
    <dynamics damping="0.02"/>
  </joint>
  <link name="fr_shank">
    <inertial>
      <origin xyz="0 0 -0.1"/>
      <mass value="0.14"/>
      <inertia ixx="0.0007" iyy="0.0007" izz="0.00002" ixy="0" ixz="0" iyz="0"/>
    </inertial>
    <visual><origin xyz="0 0 -0.11"/><geometry><cylinder radius="0.01" length="0.22"/></geometry></visual>
  </link>
  <joint name="fr_ankle" type="fixed">
    <parent link="fr_shank"/>
    <child link="fr_foot"/>
    <origin xyz="0 0 -0.225"/>
  </joint>
  <link name="fr_foot">
    <inertial>
      <origin xyz="0 0 0"/>
      <mass value="0.04"/>
      <inertia ixx="0.00001" iyy="0.00001" izz="0.00001" ixy="0" ixz="0" iyz="0"/>
    </inertial>
    <visual><origin xyz="0 0 0"/><geometry><sphere radius="0.024"/></geometry></visual>
    <collision><origin xyz="0 0 0"/><geometry><sphere radius="0.024"/></geometry></collision>
  </link>

  <!-- Hind left -->
  <joint name="hl_abduction" type="revolute">
    <parent link="trunk"/>
    <child link="hl_shoulder"/>
    <origin xyz="-0.23 0.055 -0.01"/>
    <axis xyz="1 0 0"/>
    <limit lower="-0.6" upper="0.8" effort="24" velocity="25"/>
    <dynamics damping="0.02"/>
  </joint>
  <link name="hl_shoulder">
    <inertial>
      <origin xyz="0 0.02 0"/>
      <mass value="0.55"/>
      <inertia ixx="0.0004" iyy="0.0006" izz="0.0004" ixy="0" ixz="0" iyz="0"/>
    </inertial>
    <visual><origin xyz="0 0.02 0" rpy="1.5708 0 0"/><geometry><cylinder radius="0.04" length="0.05"/></geometry></visual>
  </link>
  <joint name="hl_hip" type="revolute">
    <parent link="hl_shoulder"/>
    <child link="hl_thigh"/>
    <origin xyz="0 0.07 0"/>
    <axis xyz="0 1 0"/>
    <limit lower="-2.4" upper="0.6" effort="24" velocity="25"/>
    <dynamics damping="0.02"/>
  </joint>
  <link name="hl_thigh">
    <inertial>
      <origin xyz="0 0 -0.04"/>
      <mass value="0.75"/>
      <inertia ixx="0.003" iyy="0.003" izz="0.0006" ixy="0" ixz="0" iyz="0"/>
    </inertial>
    <visual><origin xyz="0 0 -0.09"/><geometry><box size="0.035 0.025 0.18"/></geometry></visual>
  </link>
  <joint name="hl_knee" type="revolute">
    <parent link="hl_thigh"/>
    <child link="hl_shank"/>
    <origin xyz="0 0 -0.18"/>
    <axis xyz="0 1 0"/>
    <limit lower="0.4" upper="2.6" effort="34" velocity="25"/>
    <dynamics damping="0.02"/>
  </joint>
  <link name="hl_shank">
    <inertial>
      <origin xyz="0 0 -0.1"/>
      <mass value="0.14"/>
      <inertia ixx="0.0007" iyy="0.0007" izz="0.00002" ixy="0" ixz="0" iyz="0"/>
    </inertial>
    <visual><origin xyz="0 0 -0.11"/><geometry><cylinder radius="0.01" length="0.22"/></geometry></visual>
  </link>
  <joint name="hl_ankle" type="fixed">
    <parent link="hl_shank"/>
    <child link="hl_foot"/>
    <origin xyz="0 0 -0.225"/>
  </joint>
  <link name="hl_foot">
    <inertial>
      <origin xyz="0 0 0"/>
      <mass value="0.04"/>
      <inertia ixx="0.00001" iyy="0.00001" izz="0.00001" ixy="0" ixz="0" iyz="0"/>
    </inertial>
    <visual><origin xyz="0 0 0"/><geometry><sphere radius="0.024"/></geometry></visual>
    <collision><origin xyz="0 0 0"/><geometry><sphere radius="0.024"/></geometry></collision>
  </link>

  <!-- Hind right -->
  <joint name="hr_abduction" type="revolute">
    <parent link="trunk"/>
    <child link="hr_shoulder"/>
    <origin xyz="-0.23 -0.055 -0.01"/>
    <axis xyz="-1 0 0"/>
    <limit lower="-0.6" upper="0.8" effort="24" velocity="25"/>
    <dynamics damping="0.02"/>
  </joint>
  <link name="hr_shoulder">
    <inertial>
      <origin xyz="0 -0.02 0"/>
      <mass value="0.55"/>
      <inertia ixx="0.0004" iyy="0.0006" izz="0.0004" ixy="0" ixz="0" iyz="0"/>
    </inertial>
    <visual><origin xyz="0 -0.02 0" rpy="1.5708 0 0"/><geometry><cylinder radius="0.04" length="0.05"/></geometry></visual>
  </link>
  <joint name="hr_hip" type="revolute">
    <parent link="hr_shoulder"/>
    <child link="hr_thigh"/>
    <origin xyz="0 -0.07 0"/>
    <axis xyz="0 -1 0"/>
    <limit lower="-0.6" upper="2.4" effort="24" velocity="25"/>
    <dynamics damping="0.02"/>
  </joint>
  <link name="hr_thigh">
    <inertial>
      <origin xyz="0 0 -0.04"/>
      <mass value="0.75"/>
      <inertia ixx="0.003" iyy="0.003" izz="0.0006" ixy="0" ixz="0" iyz="0"/>
    </inertial>
    <visual><origin xyz="0 0 -0.09"/><geometry><box size="0.035 0.025 0.18"/></geometry></visual>
  </link>
  <joint name="hr_knee" type="revolute">
    <parent link="hr_thigh"/>
    <child link="hr_shank"/>
    <origin xyz="0 0 -0.18"/>
    <axis xyz="0 -1 0"/>
    <limit lower="-2.6" upper="-0.4" effort="34" velocity="25"/>
    <dynamics damping="0.02"/>
  </joint>
  <link name="hr_shank">
    <inertial>
      <origin xyz="0 0 -0.1"/>
      <mass value="0.14"/>
      <inertia ixx="0.0007" iyy="0.0007" izz="0.00002" ixy="0" ixz="0" iyz="0"/>
    </inertial>
    <visual><origin xyz="0 0 -0.11"/><geometry><cylinder radius="0.01" length="0.22"/></geometry></visual>
  </link>
  <joint name="hr_ankle" type="fixed">
    <parent link="hr_shank"/>
    <child link="hr_foot"/>
    <origin xyz="0 0 -0.225"/>
  </joint>
  <link name="hr_foot">
    <inertial>
      <origin xyz="0 0 0"/>
      <mass value="0.04"/>
      <inertia ixx="0.00001" iyy="0.00001" izz="0.00001" ixy="0" ixz="0" iyz="0"/>
    </inertial>
    <visual><origin xyz="0 0 0"/><geometry><sphere radius="0.024"/></geometry></visual>
    <collision><origin xyz="0 0 0"/><geometry><sphere radius="0.024"/></geometry></collision>
  </link>
</robot>
